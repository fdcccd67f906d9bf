# shellcheck shell=bash disable=SC2154 # proofs.sh, which lists these, sets the variables
# Proofs about the packages of release 0.1, and about the bridge's.

passes_a_job() {
	echo "$1" | bufpool send jobs
	[[ $(bufpool recv jobs --count 1 --timeout 60s) == "$1" ]]
}

# The holder starts under 0.1 and keeps that library, as any running program does.
upgrade_from_0_1_keeps_running_clients() {
	local pid
	if [[ ! -d /opt/0.1 ]]; then
		echo "skipped: the packages of 0.1 are built from a full git clone" >&3
		return
	fi
	dpkg --force-unsafe-io --force-depends --install /opt/0.1/*.deb
	pool upgrade
	start_holding
	[[ $(bufpoold --version) == 'bufpoold 0.1.0' ]]

	pid=$(property MainPID)
	dpkg --force-unsafe-io --install /opt/*.deb
	serves_with_other_pid "$pid"
	all_is_whole
	passes_a_job after
	echo kept | bufpool pub news --history 1

	# The topic is in the extension, which for this pool is a second stored descriptor.
	pid=$(property MainPID)
	kill -9 "$pid"
	eventually serves_with_other_pid "$pid"
	all_is_whole
	[[ $(property NFileDescriptorStore) == 2 ]]
	[[ $(bufpool sub news --replay 1 --count 1 --timeout 60s) == kept ]]
}

bridge_runs_hardened_with_a_credential() {
	pool bridged 'size = 64M'
	systemd-run --unit nats --collect /opt/nats-server --addr 127.0.0.1 --js --store_dir /tmp/nats \
		--auth s3cret
	trap 'systemctl stop nats' EXIT
	install -m 600 <(echo s3cret) /etc/bufpool/token

	service=bufpool-bridge@bridged.service
	cat >/etc/bufpool/bridged.bridge <<-END
		OPTIONS=--server nats://127.0.0.1:4222 --send-channel submit --as jobs --recv-channel jobs \\
			--token-file /run/credentials/$service/token
	END
	drop_in LoadCredential=token:/etc/bufpool/token
	systemctl start "$service"
	echo across | bufpool send submit
	[[ $(bufpool recv jobs --count 1 --timeout 60s) == across ]]

	systemctl stop "$service"
	[[ $(property Result) == success ]]
	journalctl --unit "$service" | not grep s3cret
	systemd-analyze verify --man=no "$service" 2>&1 | not grep .
	systemd-analyze security --threshold=20 "$service" | tail -n 1 >&3
}
