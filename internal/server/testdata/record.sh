#!/bin/sh
# Stores the server's index and a ledger as format $1, made by the hoardfs on the PATH.
# Later releases must read them, so they are never made again: a new format adds its own.
set -eu
here=$(cd "$(dirname "$0")" && pwd)
work=$(mktemp -d)
export XDG_STATE_HOME="$work/state"
mkdir -p "$work/tree/dir" "$work/mount"
echo old >"$work/tree/dir/file"
ln -s dir/file "$work/tree/link"

hoardfs mount "$work/tree" "$work/mount" --cache-dir "$work/cache"
hoardfs pin "$work/mount"
echo new >"$work/mount/dir/file"
hoardfs sync "$work/mount"
mv "$work/mount/link" "$work/mount/moved"
hoardfs sync "$work/mount"
hoardfs unmount "$work/mount"

cp -n "$(find "$work/state" -name index)" "$here/index-$1"
gzip -n <"$(find "$work/state" -path '*/ledgers/*' -type f)" >"$work/ledger"
cp -n "$work/ledger" "$here/ledger-$1.gz"
rm -r "$work"
