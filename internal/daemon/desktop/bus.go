// Package desktop talks to the laptop around a mount: it shows notifications, and
// learns of resumes, network changes and metered connections. All of it is optional.
package desktop

import (
	"context"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/godbus/dbus/v5"
)

// patience bounds a call on a bus.
const patience = 5 * time.Second

// sessionAddress never starts a bus, as the library's own lookup would.
func sessionAddress() string {
	if address := os.Getenv("DBUS_SESSION_BUS_ADDRESS"); address != "" && !strings.HasPrefix(address, "autolaunch:") {
		return address
	}
	dir := os.Getenv("XDG_RUNTIME_DIR")
	if dir == "" {
		dir = fmt.Sprint("/run/user/", os.Getuid())
	}
	return "unix:path=" + dbus.EscapeBusAddressValue(dir+"/bus")
}

// Notification is a message on the user's screen.
type Notification struct {
	Summary, Body string
	Replaces      uint32 // An earlier one, so that they do not pile up.
}

// Show shows n, and returns its number. It connects each time, since a mount can outlive many logins.
func Show(ctx context.Context, n Notification) (id uint32, err error) {
	body := strings.NewReplacer("&", "&amp;", "<", "&lt;", ">", "&gt;").Replace(n.Body) // It is read as markup.
	const defaultTimeout = int32(-1)
	err = withNotifications(ctx, func(ctx context.Context, service dbus.BusObject) error {
		return service.CallWithContext(ctx, "org.freedesktop.Notifications.Notify", 0, "hoardfs", n.Replaces, "folder-remote",
			n.Summary, body, []string{}, map[string]dbus.Variant{}, defaultTimeout).Store(&id)
	})
	return id, err
}

// CanShow says why notifications would not be shown, if so.
func CanShow(ctx context.Context) error {
	return withNotifications(ctx, func(ctx context.Context, service dbus.BusObject) error {
		return service.CallWithContext(ctx, "org.freedesktop.Notifications.GetCapabilities", 0).Err
	})
}

func withNotifications(ctx context.Context, use func(context.Context, dbus.BusObject) error) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	bus, err := dbus.Connect(sessionAddress(), dbus.WithContext(ctx))
	if err != nil {
		return fmt.Errorf("no session bus: %w", err)
	}
	defer bus.Close()
	return use(ctx, bus.Object("org.freedesktop.Notifications", "/org/freedesktop/Notifications"))
}
