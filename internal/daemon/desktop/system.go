package desktop

import (
	"context"
	"errors"

	"github.com/godbus/dbus/v5"
)

const (
	networkManager     = "org.freedesktop.NetworkManager"
	networkManagerPath = "/org/freedesktop/NetworkManager"
	login              = "org.freedesktop.login1"
)

// System receives what the system bus tells.
type System struct {
	Moved   func()     // The machine resumed, or NetworkManager's state changed.
	Metered func(bool) // Called at the start, and when it may have changed.
}

// Watch follows logind and NetworkManager, whether or not they run yet, until ctx or the bus ends.
func (s System) Watch(ctx context.Context) error {
	bus, err := dbus.ConnectSystemBus(dbus.WithContext(ctx))
	if err != nil {
		return err
	}
	defer bus.Close()
	signals := make(chan *dbus.Signal, 16)
	bus.Signal(signals)
	if err := subscribe(ctx, bus); err != nil {
		return err
	}
	s.Metered(isMetered(ctx, bus))
	for signal := range signals {
		switch signal.Name {
		case login + ".Manager.PrepareForSleep":
			if len(signal.Body) == 1 && signal.Body[0] == false {
				s.Moved()
			}
		case networkManager + ".StateChanged":
			s.Moved()
		default:
			s.Metered(isMetered(ctx, bus))
		}
	}
	return errors.Join(errors.New("the system bus has gone"), ctx.Err())
}

func subscribe(ctx context.Context, bus *dbus.Conn) error {
	sender, member := dbus.WithMatchSender, dbus.WithMatchMember
	return errors.Join(
		bus.AddMatchSignalContext(ctx, sender(login), member("PrepareForSleep")),
		bus.AddMatchSignalContext(ctx, sender(networkManager), dbus.WithMatchObjectPath(networkManagerPath)),
		bus.AddMatchSignalContext(ctx, sender("org.freedesktop.DBus"), member("NameOwnerChanged"), dbus.WithMatchArg(0, networkManager)),
	)
}

func isMetered(ctx context.Context, bus *dbus.Conn) bool {
	const yes, guessedYes = 1, 3 // Of NMMetered.
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	var metered uint32
	err := bus.Object(networkManager, networkManagerPath).
		CallWithContext(ctx, "org.freedesktop.DBus.Properties.Get", dbus.FlagNoAutoStart, networkManager, "Metered").Store(&metered)
	return err == nil && (metered == yes || metered == guessedYes)
}
