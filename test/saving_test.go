package test

import (
	"fmt"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/fsnotify/fsnotify"
)

// saveStyles are the ways in which editors replace f.
func saveStyles() map[string]func(p place, text string) {
	return map[string]func(place, string){
		"in place":           func(p place, text string) { p.write("f", text) },
		"temporary file":     func(p place, text string) { p.save("f", text) },
		"backup and rewrite": func(p place, text string) { p.rename("f", "f~"); p.write("f", text); p.remove("f~") },
		"remove and create":  func(p place, text string) { p.remove("f"); p.write("f", text) },
		"two renames": func(p place, text string) {
			p.write("f.new", text)
			p.rename("f", "f.old")
			p.rename("f.new", "f")
			p.remove("f.old")
		},
	}
}

// watch reads a file over and over until stop is called, and fails the test on a bad answer.
func (p place) watch(name string, good func(content string) bool) (stop func()) {
	done := make(chan struct{})
	var watcher sync.WaitGroup
	watcher.Go(func() {
		for {
			if content, err := p.tryRead(name); err != nil || !good(content) {
				p.t.Errorf("a reader of %s got %s, %v", p.path(name), brief(content), err)
				return
			}
			select {
			case <-done:
				return
			case <-time.After(200 * time.Microsecond):
			}
		}
	})
	stop = sync.OnceFunc(func() { close(done); watcher.Wait() })
	p.t.Cleanup(stop)
	return stop
}

func TestEverySaveIsAtomicOnTheServer(t *testing.T) {
	eachTransport(t, func(_ *testing.T, w *world) {
		version := func(i int) string { return strings.Repeat(fmt.Sprint(i), 50*kib) }
		for style := range saveStyles() {
			w.server.write(style+"/f", version(0))
		}
		m := w.mount()
		for style, save := range saveStyles() {
			stop := w.server.watch(style+"/f", func(got string) bool { return len(got) == 50*kib && strings.Count(got, got[:1]) == len(got) })
			for i := 1; i <= 3; i++ {
				save(m.sub(style), version(i))
				m.sync()
				w.server.sub(style).want(tree{"f": version(i)})
			}
			stop()
		}
	})
}

func TestEverySaveMeetsAnotherEditAsOneConflict(t *testing.T) {
	eachTransport(t, func(t *testing.T, w *world) {
		want := tree{}
		for style := range saveStyles() {
			w.server.write(style+"/f", "base")
			want[style+"/f"], want[style+"/f.conflict"] = "theirs", "mine"
		}
		m := w.mount()
		m.pin(".")
		m.cut()
		for style, save := range saveStyles() {
			save(m.sub(style), "mine")
			w.server.write(style+"/f", "theirs")
		}
		m.restore()
		m.trySync().want(3)
		m.wantBothSides(want)
		if conflicts := m.conflicts(); len(conflicts) != len(saveStyles()) {
			t.Errorf("the conflicts are %+v", conflicts)
		}
	})
}

func TestHalfWrittenSaveDoesNotEmptyTheServersFile(t *testing.T) {
	w := newWorld(t, overSSH)
	w.server.write("f", "old")
	m := w.mount()
	f := m.open("f", syscall.O_WRONLY|syscall.O_TRUNC)
	m.write("later", "1")
	w.server.await(tree{"f": "old", "later": "1"})
	f.put("new")
	f.close()
	w.server.awaitFile("f", "new")
}

func TestWorkThatCancelsNeverReachesTheServer(t *testing.T) {
	eachTransport(t, func(t *testing.T, w *world) {
		m := w.mount()
		m.cut()
		m.sh("mkdir d; echo 1 >d/f; mv d/f d/g; chmod 600 d/g; mv d e; ln -s g e/l; rm -r e")
		if left := m.pending(); len(left) != 0 {
			t.Errorf("pending are %+v", left)
		}
		events, err := fsnotify.NewWatcher()
		check(t, err)
		defer events.Close()
		check(t, events.Add(w.server.dir))
		m.reconnect()
		w.server.mkdir("end")
		if first := <-events.Events; first.Name != w.server.path("end") {
			t.Errorf("the server saw %v", first)
		}
	})
}

func TestRenamingWhatWasNeverFetchedMovesNoContent(t *testing.T) {
	eachLink(t, func(t *testing.T, w *world) {
		w.server.plant(tree{"f": noise(1, 2*mib), "d/g": noise(2, 2*mib)})
		file, dir := inode(w.server.stat("f")), inode(w.server.stat("d"))
		m := w.mount("--policy", "lru")
		m.cut()
		m.sh("mv d e; mv f e/h")
		wantUnder(t, "two renames and a login", m.traffic(m.reconnect).Total(), 64*kib)
		w.server.want(tree{"e/h": noise(1, 2*mib), "e/g": noise(2, 2*mib)})
		if inode(w.server.stat("e/h")) != file || inode(w.server.stat("e")) != dir {
			t.Error("they were copied, not renamed")
		}
	})
}

func TestTangledRenamesArriveAsTheyWereMade(t *testing.T) {
	eachTransport(t, func(_ *testing.T, w *world) {
		w.server.plant(tree{"a": "A", "b": "B", "log": "0", "log.1": "1", "out/in/f": "F", "x": "X", "y/z": "Z"})
		m := w.mount()
		m.pin(".")
		m.cut()
		m.sh(`mv a t; mv b a; mv t b
			mv log.1 log.2; mv log log.1; printf new >log
			mv out/in in; mv out in/out
			mv x t; mkdir x; mv t x/x
			mv y/z t; rmdir y; mv t y`)
		m.reconnect()
		m.wantBothSides(tree{"a": "B", "b": "A", "log": "new", "log.1": "0", "log.2": "1", "in/f": "F", "in/out/": "", "x/x": "X", "y": "Z"})
	})
}

// withPinned returns a mount, over ssh, that holds the server's one file.
func withPinned(t *testing.T, name, content string) (*world, *laptop) {
	w := newWorld(t, overSSH)
	w.server.write(name, content)
	m := w.mount()
	m.pin(name)
	return w, m
}

func TestSmallChangesToALargeFileCostLittle(t *testing.T) {
	content := noise(1, 32*mib)
	w, m := withPinned(t, "big", content)
	change := func(what string, limit int64, do func()) {
		wantUnder(t, what, m.traffic(func() { do(); m.sync(); m.pin("big") }).Total(), limit)
		w.server.wantFile("big", content)
		m.wantFile("big", content)
	}
	change("16 bytes in place", 16_000, func() {
		content = content[:mib] + "0123456789abcdef" + content[mib+16:]
		m.sh("printf 0123456789abcdef | dd of=big bs=16 seek=65536 conv=notrunc status=none")
	})
	change("an insertion by the laptop", mib, func() { content = "mine" + content; m.save("big", content) })
	change("an insertion by the server", mib, func() {
		content = "theirs" + content
		w.server.write("../big", content)
		w.server.rename("../big", "big")
	})
}
