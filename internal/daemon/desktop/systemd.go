package desktop

import (
	"errors"
	"net"
	"os"
)

// TellReady tells systemd that a unit of Type=notify has started. Elsewhere it does nothing.
func TellReady() error {
	address := os.Getenv("NOTIFY_SOCKET")
	if address == "" {
		return nil
	}
	conn, err := net.DialUnix("unixgram", nil, &net.UnixAddr{Net: "unixgram", Name: address})
	if err != nil {
		return err
	}
	_, err = conn.Write([]byte("READY=1"))
	return errors.Join(err, conn.Close())
}
