#!/bin/bash
# Records sample.tsv.gz: real programs under strace, in a scripted session of work on a C
# project, a Python project and some notes. The order of the tasks is seeded and random.
# Needs strace, git, gcc, make, python3 and vim, and hoardfs on the PATH.
set -eu
out=$(cd "$(dirname "$0")" && pwd)/sample.tsv.gz
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir -p "$work"/home/{calc,site/pages,notes}
cd "$work/home"
export HOME=$work PATH=/usr/bin:/bin:$PATH PYTHONDONTWRITEBYTECODE=1
git config --global user.name sample
git config --global user.email sample@example.invalid

parts=(lexer parser eval symbols numbers strings errors output options history units tables)
for i in "${!parts[@]}"; do
	echo "int ${parts[i]}(void);" >"calc/${parts[i]}.h"
	printf '#include "%s.h"\n' "${parts[i]}" "${parts[i / 2]}" errors >"calc/${parts[i]}.c"
	echo "int ${parts[i]}(void) { return $i; }" >>"calc/${parts[i]}.c"
done
echo 'int main(void) { return 0; }' >calc/main.c
printf 'calc: $(patsubst %%.c,%%.o,$(wildcard *.c))\n\t$(CC) -o $@ $^\n' >calc/Makefile
printf '*.o\ncalc\n' >calc/.gitignore
for name in config render links feed images; do echo "NAME = '$name'" >"site/$name.py"; done
printf 'import config, render, links, feed, images, glob\nfor p in sorted(glob.glob("pages/*")): open(p).read()\n' >site/build.py
for i in $(seq 15); do seq $((i * 40)) >"site/pages/post$i.md"; done
for i in $(seq 40); do seq $((i * 25)) >"notes/note$i.txt"; done
for project in calc site; do (cd $project && git init -q && git add . && git commit -qm start && git gc -q); done

session() {
	RANDOM=1
	edit() { vim -u NONE -i NONE -n -es -c "\$a|$2" -c wq "$1" </dev/null; }
	for _ in $(seq 40); do
		case $((RANDOM % 3)) in
		0)
			cd calc
			for _ in $(seq $((1 + RANDOM % 3))); do edit "${parts[RANDOM % 12 * (RANDOM % 12) / 11]}.c" '// more' && make -s; done
			;;
		1)
			cd site
			for _ in $(seq $((1 + RANDOM % 3))); do edit "pages/post$((15 - RANDOM % 4 * (RANDOM % 4))).md" more && python3 build.py; done
			;;
		2)
			cd notes
			for _ in 1 2 3 4; do cat "note$((1 + RANDOM % 7 * (RANDOM % 7))).txt" >/dev/null; done
			;;
		esac
		if [ -d .git ] && ((RANDOM % 3 == 0)); then git commit -qam more; fi
		cd ..
	done
}

strace -f -y -ttt -e trace=%file,%process,fstat -o "$work/log" bash -c "$(declare -p parts; declare -f session); session"
hoardfs trace import --root . --sizes "$work/log" | gzip -9n >"$out"
