package test

import (
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// onlineAndOffline runs a story on a mount three times, the last a strict one, and checks that the server ends with what the mount shows.
// The offline run has no root.
func onlineAndOffline(t *testing.T, start tree, story func(t *testing.T, m *laptop)) {
	t.Parallel()
	for name, s := range map[string]setup{"online": overSSH, "offline": overSSH.withoutRoot(), "strict": overSSH} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, s)
			w.server.plant(start)
			m := w.mount(map[string][]string{"strict": {"--consistency", "strict"}}[name]...)
			if name == "offline" {
				m.pin(".")
				m.cut()
			}
			story(t, m)
			files := m.tree()
			m.reconnect()
			w.server.want(files)
			m.want(files)
		})
	}
}

func goProject() tree {
	return tree{
		"go.mod":         "module example.invalid/greet\n\ngo 1.21\n",
		"main.go":        "package main\n\nimport \"example.invalid/greet/words\"\n\nfunc main() { println(words.Greeting) }\n",
		"words/words.go": "package words\n\nconst Greeting = \"hello\"\n",
		".gitignore":     "/greet\n",
	}
}

// buildAndRun builds goProject in place, runs it from there, and returns what it prints.
func buildAndRun(p place) string {
	p.t.Helper()
	p.env = append(slices.Clone(p.env), "GOTOOLCHAIN=local", "GOPROXY=off", "CGO_ENABLED=0")
	if p.user.UID == 0 { // Saves compiling the runtime.
		p.env = append(p.env, "GOCACHE="+goTool(p.t, "GOCACHE"))
	}
	p.must(filepath.Join(goTool(p.t, "GOROOT"), "bin/go"), "build")
	return p.sh("./greet 2>&1")
}

func TestGoBuildsAndRunsAProgram(t *testing.T) {
	onlineAndOffline(t, goProject(), func(t *testing.T, m *laptop) {
		wantText(t, buildAndRun(m.place), "hello")
		m.sh("sed -i s/hello/again/ words/words.go")
		wantText(t, buildAndRun(m.place), "again")
	})
}

func TestFioVerifiesWhatItWrote(t *testing.T) {
	needPrograms(t, "fio")
	onlineAndOffline(t, tree{"psync": noise(1, 8*mib), "mmap": noise(2, 8*mib)}, func(_ *testing.T, m *laptop) {
		for _, engine := range []string{"psync", "mmap"} {
			for _, name := range []string{engine, engine + ".new"} {
				m.place.must("fio", "--name=verify", "--filename="+name, "--ioengine="+engine, "--size=8m", "--rw=randwrite",
					"--bsrange=4k-64k", "--verify=crc32c", "--verify_fatal=1", "--verify_state_save=0", "--end_fsync=1")
			}
		}
	})
}

func TestSecondRsyncHasNothingToDo(t *testing.T) {
	needPrograms(t, "rsync")
	onlineAndOffline(t, nil, func(t *testing.T, m *laptop) {
		source := m.home.sub("source")
		source.plant(smallFiles("src", 60))
		source.plant(tree{"link": "-> src/0", "empty/": "", "big": noise(1, 3*mib), "sealed/f": "1"})
		source.sh("ln big twin; chmod 400 big; chmod 555 sealed; touch -hd '2001-02-03 04:05:06.789' link src src/0 big")
		again := func(when string) {
			if todo := m.place.must("rsync", "-aHi", "../source/", "copy"); todo != "" {
				t.Errorf("%s, rsync had more to do:\n%s", when, todo)
			}
		}
		m.place.must("rsync", "-aH", "../source/", "copy")
		again("at once")
		m.reconnect()
		m.remount()
		again("after sending and remounting")
		m.sub("copy").want(source.tree())
	})
}

func TestGitClonesCommitsAndCollects(t *testing.T) {
	onlineAndOffline(t, nil, func(_ *testing.T, m *laptop) {
		m.home.sub("origin").plant(smallFiles("src", 60))
		m.home.sub("origin").sh("git init -q; git add .; git commit -qm start")
		m.place.must("git", "clone", "-q", "../origin", "clone")
		m.sub("clone").sh(`git switch -qc topic; git mv src/0 zero; git rm -qr src/1; ln -s zero link; echo 1 >run; chmod +x run
			git add .; git commit -qm work; git switch -q -; git merge -q --no-ff --no-edit topic; git gc -q --prune=now`)
		wantCleanRepository(m.sub("clone"))
		m.reconnect()
		wantCleanRepository(m.w.server.sub("clone"))
	})
}

func TestVimSaves(t *testing.T) {
	needPrograms(t, "vim")
	onlineAndOffline(t, tree{"f": "start\n"}, func(t *testing.T, m *laptop) {
		m.chmod("f", 0o640)
		for _, style := range []string{"yes", "no", "auto"} {
			m.place.must("vim", "-Nes", "-u", "NONE", "-i", "NONE", "-c", "set swapfile writebackup backupskip= backupcopy="+style,
				"-c", "$put ='"+style+"'", "-c", "wq", "f")
		}
		m.want(tree{"f": "start\nyes\nno\nauto\n"})
		m.reconnect()
		if mode := m.w.server.stat("f").Mode(); mode != 0o640 {
			t.Errorf("the mode became %v", mode)
		}
	})
}

func TestTwoSQLiteWritersShareADatabase(t *testing.T) {
	needPrograms(t, "sqlite3")
	onlineAndOffline(t, nil, func(t *testing.T, m *laptop) {
		m.home.write("inserts", ".timeout 60000\n"+strings.Repeat("insert into t values (randomblob(500));\n", 100))
		m.sh(`sqlite3 db 'pragma journal_mode=wal; create table t (v)'
			sqlite3 -bail db <../inserts & sqlite3 -bail db <../inserts; wait $!`)
		const verify = "pragma integrity_check; select count(*) from t"
		wantText(t, m.place.must("sqlite3", "db", verify), "ok\n200\n")
		m.reconnect()
		wantText(t, m.w.server.sh("cp -r . ../copy; sqlite3 ../copy/db '"+verify+"'"), "ok\n200\n")
	})
}
