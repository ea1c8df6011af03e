#!/bin/sh
# Records the logs in this folder from the real tools, all watching one small job.
# Run it as root: fatrace needs that, and is confined to a file system mounted here for the purpose.
set -eu
[ "${1:-}" = inside ] || exec unshare --mount "$0" inside
out=$(cd "$(dirname "$0")" && pwd)
mkdir /tmp/job
trap 'cd /; umount /tmp/job; rmdir /tmp/job' EXIT
mount -t tmpfs scratch /tmp/job
cd /tmp/job
export LC_ALL=C TZ=UTC

job='cat notes.txt; cd src; cat main.c missing.c; cd ..; cat "my (old), café.txt"
echo more >>notes.txt; echo new >draft; mv draft final; rm junk; ls src'

fresh() {
	rm -rf src final
	mkdir src
	for file in notes.txt src/main.c "my (old), café.txt" junk; do echo text >"$file"; done
}

traced() {
	name=$1
	shift
	fresh
	env -i PATH=/usr/bin strace -f -e trace=%file,%process,fchdir "$@" -o "$out/$name" sh -c "$job" >/dev/null 2>&1
}

watched() {
	name=$1
	shift
	fresh
	"$@" >"$out/$name" 2>&1 &
	sleep 1
	sh -c "$job" >/dev/null 2>&1
	sleep 1
	kill $!
	wait $! || true
}

traced strace.log
traced strace-y-ttt.log -y -ttt -T
traced strace-t.log -t
traced strace-tt-Y.log -tt -Y
traced strace-r-xx.log -r -xx
fresh
env -i PATH=/usr/bin strace -f -e trace=%file,%process,fchdir sh -c "$job" >/dev/null 2>"$out/strace-stderr.log"
watched fatrace.log fatrace --current-mount
watched fatrace-t.log fatrace --current-mount -t
watched fatrace-tt.log fatrace --current-mount -tt
watched inotifywait.log inotifywait -mr .
watched inotifywait-csv.log inotifywait -mr --csv /tmp/job
watched inotifywait-format.log inotifywait -mr --timefmt '%F %T' --format '%T %w%f %e' .
