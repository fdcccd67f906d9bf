#!/bin/bash
# bufpool cp, put and get.
# shellcheck source=tests/harness/lib.sh
. "${BUFPOOL_SRCDIR:-$(dirname "$0")/../..}/tests/harness/lib.sh"

start_daemon --size 8M --max-order 8
mkdir "$tmp/files"
cd "$tmp/files"
for bytes in 0 1 4097 3000001 7000001 9000001; do
	head -c "$bytes" /dev/urandom >"$tmp/$bytes"
done

# Through a pipe, which hides the length.
put_piped() {
	bufpool put "$1" < <(cat "$2")
}

# Runs a command that may write 1 MiB to a file, as on a disk that is nearly full.
with_little_room() (
	ulimit -f 1024
	"$@"
)

for bytes in 0 1 4097 9000001; do
	expect 0 bufpool cp "$tmp/$bytes" copy
	assert_equal "$out$err" ""
	assert_same_file "$tmp/$bytes" copy
done
bufpool cp - - < <(cat "$tmp/9000001") | cmp - "$tmp/9000001"
expect 0 bufpool cp /proc/version copy
assert_equal "$(<copy)" "$(</proc/version)"

for bytes in 0 4097 7000001; do
	expect 0 bufpool put name "$tmp/$bytes"
	expect 0 bufpool get name copy
	assert_same_file "$tmp/$bytes" copy
	expect 0 bufpool rm name
	expect 0 put_piped name "$tmp/$bytes"
	bufpool get name | cmp - "$tmp/$bytes"
	expect 0 bufpool rm name
done

# Standard streams are used from where they stand.
printf 'skip\nkeep\n' >text
{
	read -r _
	bufpool put name
} <text
bufpool get name >>text
bufpool get name /dev/stdout >>text
assert_equal "$(<text)" $'skip\nkeep\nkeep\nkeep'

expect 0 bufpool cp --verbose text copy
[[ $err == *"transfers were fixed"* && $err != *"nothing was refused"* ]] || fail "it said: $err"
bufpool cp --verbose text copy <&- >&- 2>&-
assert_same_file text copy

# Folders, modes and links.
mkdir folder
chmod 700 text
expect 0 bufpool cp text folder
assert_equal "$(stat -c %a folder/text)" 700
chmod 640 copy
ln -s copy link
expect 0 bufpool cp text link
assert_same_file text copy
assert_equal "$(stat -c %a copy) $(stat -c %F link)" "640 symbolic link"

# Nothing is copied onto itself, by any of its names.
ln copy hard
for same in copy link hard .; do
	expect_error 1 "are the same file" bufpool cp copy "$same"
done
expect_error 1 "are the same file" bash -c 'bufpool cp copy - >>copy'

# A failure names its cause, and leaves what was there.
before=$(ls -A)
expect_error 1 "cannot open missing: No such file" bufpool cp missing new
expect_error 1 "cannot read folder: Is a directory" bufpool cp folder new
expect_error 1 "cannot create missing/new: No such file" bufpool cp text missing/new
expect_error 1 "cannot write /dev/full: No space left" bufpool cp text /dev/full
expect_error 1 "cannot write new: File too large" with_little_room bufpool cp "$tmp/7000001" new
expect_error 1 "cannot write copy: File too large" with_little_room bufpool cp "$tmp/7000001" copy
expect_error 1 "no buffer is named 'other'" bufpool get other copy
expect_error 1 "cannot write standard output: No space left" bash -c 'bufpool get name >/dev/full'
expect_error 1 "standard output" bash -c 'bufpool get name >&-'
expect_error 1 "standard input: Bad file descriptor" bash -c 'bufpool put name <&-'
expect_error 1 "exists already" bufpool put --no-replace name text
expect_error 1 "1 to 255 bytes" bufpool put "" text
expect_error 1 "cannot store 8.6 MiB as 'name'" bufpool put name "$tmp/9000001"
expect_error 1 "larger than the whole pool (8 MiB)" bufpool put name /dev/zero
expect 0 bufpool put big "$tmp/3000001"
expect_error 1 "cannot store 6.7 MiB as 'other'" bufpool put other "$tmp/7000001"
expect_error 1 "cannot write new: File too large" with_little_room bufpool get big new
expect 1 bufpool get other
expect 0 bufpool rm big
assert_equal "$(bufpool get name)" keep
assert_same_file text copy

expect_error 1 "cannot get a buffer to copy through" bufpool run --size 2M --max-order 8 -- \
	bash -c 'head -c 2M /dev/zero | bufpool put all && bufpool cp text new'
if unshare --map-root-user --mount mount -t tmpfs none folder 2>/dev/null; then
	# shellcheck disable=SC2016 # the inner shell expands it
	expect_error 0 "cannot write folder/new: No space left" unshare --map-root-user --mount \
		bash -c 'mount -t tmpfs -o size=1M none folder &&
			! bufpool cp "$1" folder/new && ls -A folder' - "$tmp/3000001"
	assert_equal "$out" ""
else
	echo "skipped the copy to a small file system: this host allows no private mount"
fi

# So does a kill.
mkfifo "$tmp/fifo"
spawn bufpool cp "$tmp/fifo" new
exec 3>"$tmp/fifo"
cat "$tmp/7000001" >&3
kill -s KILL "$spawned_pid"
wait "$spawned_pid" 2>/dev/null || true
exec 3>&-
[[ ! -e new ]] || fail "a killed copy left its target"
assert_equal "$(ls -A -I '.bufpool-*')" "$before"

# The bar fits the terminal, and shows nowhere else.
expect 0 on_terminal 60 bufpool cp "$tmp/9000001" copy
assert_contains "$out" "100% [############] 8.6 MiB of 8.6 MiB"
expect 0 on_terminal 20 bufpool cp "$tmp/9000001" copy
assert_equal "$(tr '\r' '\n' <<<"$out" | wc -L)" 19
expect 0 on_terminal 60 bufpool cp --quiet "$tmp/9000001" copy
assert_equal "$out" ""
expect 0 bufpool check
