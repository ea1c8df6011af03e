package test

import (
	"bufio"
	"fmt"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/godbus/dbus/v5"
	"github.com/godbus/dbus/v5/prop"
)

// startBus runs a private dbus-daemon at a socket to which the laptop's environment points, and owns some names on it.
func (m *laptop) startBus(socket string, names ...string) *dbus.Conn {
	m.t.Helper()
	needPrograms(m.t, "dbus-daemon")
	address := "unix:path=" + m.home.path("run/"+socket)
	m.home.write(socket+".conf", `<busconfig><listen>`+address+`</listen><policy context="default">
		<allow send_destination="*"/><allow receive_sender="*"/><allow own="*"/></policy></busconfig>`)
	daemon := m.home.command(m.t.Context(), "dbus-daemon", "--nofork", "--print-address", "--config-file", socket+".conf")
	listening, err := daemon.StdoutPipe()
	check(m.t, err)
	check(m.t, daemon.Start())
	m.t.Cleanup(func() { daemon.Wait() })
	bufio.NewReader(listening).ReadString('\n')
	bus, err := dbus.Connect(address, dbus.WithContext(m.t.Context()))
	check(m.t, err)
	for _, name := range names {
		_, err := bus.RequestName(name, 0)
		check(m.t, err)
	}
	return bus
}

// screen is a desktop's notification service.
type screen struct {
	mu    sync.Mutex
	shown []string
}

func (s *screen) Notify(_ string, _ uint32, _, summary, body string, _ []string, _ map[string]dbus.Variant, _ int32) (uint32, *dbus.Error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.shown = append(s.shown, summary+": "+body)
	return uint32(len(s.shown)), nil
}

func (s *screen) text() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return strings.Join(s.shown, "\n")
}

func TestDesktopIsNotified(t *testing.T) {
	w := newWorld(t, overSSH)
	const markup = "<b>&\xff"
	w.server.plant(tree{markup: "base", "full/": ""})
	w.smallDisk(w.server.path("full"), "64k")
	for i := range 50 {
		w.server.write(fmt.Sprint("far/", i), "uncached")
	}
	m := w.mount("--policy", "lru")
	m.pin(markup)
	// The desktop comes after the mount, as at a login.
	desktop := &screen{}
	check(t, m.startBus("bus", "org.freedesktop.Notifications").Export(desktop, "/org/freedesktop/Notifications", "org.freedesktop.Notifications"))

	m.cut()
	m.try("sh", "-c", "cat far/*").want(1)
	m.write(markup, "mine")
	w.server.write(markup, "theirs")
	m.write("full/large", noise(1, mib))
	m.restore()
	m.trySync().want(4)
	check(t, os.Truncate(w.sshd.AuthorizedKeysFile(), 0))
	m.link.Drop()

	wanted := []string{`Conflict: "&lt;b&gt;&amp;\xff"`, "Not available offline: far/", "parked: The server refused full/large", "Login needed", "hoardfs online " + m.dir}
	for _, text := range wanted {
		within(patience, func() bool { return strings.Contains(desktop.text(), text) })
	}
	wantText(t, desktop.text(), wanted...)
	if n := strings.Count(desktop.text(), "Not available"); n > 5 {
		t.Errorf("50 misses made %d notifications", n)
	}
}

const networkManager = "org.freedesktop.NetworkManager"

func TestMeteredFollowsNetworkManager(t *testing.T) {
	const guessedYes, no = uint32(3), uint32(2)
	m := newWorld(t, overSSH).laptop()
	properties, err := prop.Export(m.startBus("system-bus", networkManager), "/org/freedesktop/NetworkManager",
		prop.Map{networkManager: {"Metered": {Value: guessedYes, Emit: prop.EmitTrue}}})
	check(t, err)
	metered := func() bool { return query[struct{ Metered bool }](m, "status", m.dir).Metered }
	m.mount()
	eventually(t, "it is metered", metered)
	properties.SetMust(networkManager, "Metered", no)
	eventually(t, "it is not metered", func() bool { return !metered() })

	m.unmount()
	m.mount("--metered")
	m.sync()
	if !metered() {
		t.Error("NetworkManager overruled --metered")
	}
}

func TestResumeReplacesAConnectionThatDidNotSurvive(t *testing.T) {
	m := newWorld(t, overSSH).laptop()
	bus := m.startBus("system-bus", "org.freedesktop.login1")
	m.mount()
	m.sync()
	m.link.Silence()
	if !within(patience, func() bool {
		check(t, bus.Emit("/org/freedesktop/login1", "org.freedesktop.login1.Manager.PrepareForSleep", false))
		return within(time.Second, func() bool { return m.status().State == "offline" })
	}) {
		t.Fatal("it stays online")
	}
	wantText(t, m.home.read("cache/daemon.log"), "did not survive")
	m.reconnect()
}
