"""relay.py ADDRESS PORT SERVER_PORT MBIT: a slow link to a server on the same loopback address.

All connections share the rate of each direction, as they would share a real link.
"""
import contextlib
import socket
import sys
import threading
import time

CHUNK_BYTES = 16384
BUFFER_BYTES = 65536
BURST_S = 0.05  # so that the rate holds although a sleep ends late


class Direction:
    def __init__(self, bytes_per_s: float) -> None:
        self.bytes_per_s = bytes_per_s
        self.lock = threading.Lock()
        self.free_at = 0.0

    def carry(self, source: socket.socket, sink: socket.socket) -> None:
        with contextlib.suppress(OSError):
            while data := source.recv(CHUNK_BYTES):
                with self.lock:
                    now = time.monotonic()
                    self.free_at = max(self.free_at, now - BURST_S) + len(data) / self.bytes_per_s
                    pause = self.free_at - now
                time.sleep(max(pause, 0))
                sink.sendall(data)
        for end in source, sink:
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)


def new_socket() -> socket.socket:
    end = socket.socket()
    end.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    end.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, BUFFER_BYTES)
    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return end


def main(address: str, port: str, server_port: str, mbit: str) -> None:
    up, down = (Direction(float(mbit) * 1e6 / 8) for _ in range(2))
    listener = new_socket()
    listener.bind((address, int(port)))
    listener.listen()
    print("relaying", flush=True)
    while True:
        client, server = listener.accept()[0], new_socket()
        if server.connect_ex((address, int(server_port))) != 0:
            client.close()
            server.close()
            continue
        threading.Thread(target=up.carry, args=(client, server)).start()
        threading.Thread(target=down.carry, args=(server, client)).start()


if __name__ == "__main__":
    main(*sys.argv[1:])
