"""accounts.py FOLDER USER...: makes an operator, an account and its users, as NATS's `nsc` would.

A user may publish and subscribe to the subjects in FOLDER/USER.publish and FOLDER/USER.subscribe.
This writes FOLDER/USER.creds, and prints the server's settings. The openssl command signs.
"""
import base64
import binascii
import json
import os
import subprocess
import sys
from pathlib import Path

PKCS8_ED25519 = bytes.fromhex("302e020100300506032b657004220420")
OPERATOR, ACCOUNT, USER, SEED = (ord(letter) - ord("A") << 3 for letter in "OAUS")


def nkey(data: bytes) -> str:
    checksum = binascii.crc_hqx(data, 0).to_bytes(2, "little")
    return base64.b32encode(data + checksum).decode().rstrip("=")


def base64url(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


class Key:
    def __init__(self, path: Path, kind: int) -> None:
        secret = os.urandom(32)
        self.path = path
        path.write_bytes(PKCS8_ED25519 + secret)
        public = subprocess.check_output(
            ["openssl", "pkey", "-inform", "DER", "-in", path, "-pubout", "-outform", "DER"])
        self.public = nkey(bytes([kind]) + public[-32:])
        self.seed = nkey(bytes([SEED | kind >> 5, (kind & 31) << 3]) + secret)

    def issue(self, subject: "Key", kind: str, **claims: object) -> str:
        body = {"iss": self.public, "sub": subject.public, "iat": 1, "name": subject.path.stem,
                "nats": {"type": kind, "version": 2, **claims}}
        text = ".".join(base64url(json.dumps(part).encode())
                        for part in ({"typ": "JWT", "alg": "ed25519-nkey"}, body))
        unsigned = self.path.with_suffix(".unsigned")
        unsigned.write_text(text)
        return text + "." + base64url(subprocess.check_output(
            ["openssl", "pkeyutl", "-sign", "-rawin", "-keyform", "DER", "-inkey", self.path,
             "-in", unsigned]))


def permission(path: Path) -> dict[str, list[str]]:
    subjects = path.read_text().split()
    return {"allow": subjects} if subjects else {"deny": [">"]}


def main(folder: Path, users: list[str]) -> None:
    operator = Key(folder / "operator.key", OPERATOR)
    system, account = (Key(folder / f"{name}.key", ACCOUNT) for name in ("system", "account"))
    no_limits = dict.fromkeys(["subs", "data", "payload"], -1)
    for name in users:
        user = Key(folder / f"{name}.key", USER)
        jwt = account.issue(user, "user", pub=permission(folder / f"{name}.publish"),
                            sub=permission(folder / f"{name}.subscribe"), **no_limits)
        (folder / f"{name}.creds").write_text("".join(
            f"-----BEGIN {title}-----\n{text}\n------END {title}------\n\n"
            for title, text in (("NATS USER JWT", jwt), ("USER NKEY SEED", user.seed))))

    limits = no_limits | dict.fromkeys(["conn", "disk_storage", "streams", "consumer"], -1)
    print(f"""operator: {operator.issue(operator, "operator")}
system_account: {system.public}
resolver: MEMORY
resolver_preload {{
  {system.public}: {operator.issue(system, "account")}
  {account.public}: {operator.issue(account, "account", limits=limits)}
}}""")


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
