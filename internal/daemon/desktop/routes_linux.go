package desktop

import (
	"context"
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// WatchRoutes calls changed whenever the kernel gains or loses an address or a route, until ctx ends.
func WatchRoutes(ctx context.Context, changed func()) error {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_ROUTE)
	if err != nil {
		return err
	}
	socket := os.NewFile(uintptr(fd), "netlink")
	defer socket.Close()
	// IPv6 addresses are left out, since every router advertisement renews them. A new one brings a route.
	const groups = unix.RTMGRP_IPV4_IFADDR | unix.RTMGRP_IPV4_ROUTE | unix.RTMGRP_IPV6_ROUTE
	if err := unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: groups}); err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() { _ = socket.Close() })()
	var start [unix.NLMSG_HDRLEN]byte // That there was a message is all that matters.
	for {
		if _, err := socket.Read(start[:]); err != nil && !errors.Is(err, unix.ENOBUFS) {
			return errors.Join(err, ctx.Err())
		}
		changed()
	}
}
