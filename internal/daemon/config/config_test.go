package config

import (
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/pflag"
)

func TestParseRemote(t *testing.T) {
	for text, want := range map[string]Remote{
		"/srv/a:b":                    {Path: "/srv/a:b"},
		"./host:dir":                  {Path: "./host:dir"},
		"host:":                       {Host: "host"},
		"me@host:~/it's a dir/":       {User: "me", Host: "host", Path: "it's a dir"},
		"me@corp@host:/a@b:c":         {User: "me@corp", Host: "host", Path: "/a@b:c"},
		"me@[::1]:/srv":               {User: "me", Host: "::1", Path: "/srv"},
		"[fe80::1%eth0]:":             {Host: "fe80::1%eth0"},
		"sftp://me@[::1]:2222/a%20b#": {User: "me", Host: "::1", Port: "2222", Path: "/a b#", SFTP: true},
	} {
		want.Text = text
		if got, err := ParseRemote(text); got != want || err != nil {
			t.Errorf("ParseRemote(%q) = %+v, %v, want %+v", text, got, err, want)
		}
	}
	for _, text := range []string{
		"", "host", ":dir", "-oProxyCommand=x:dir", "me@-host:", "-me@host:", "[-x]:", "[::1", "a b:c", "ssh://host/x",
		"sftp://-host/x", "sftp:///x", "sftp://host:0/x", "sftp://me:secret@host/x", "host:" + strings.Repeat("x", maxText),
	} {
		if got, err := ParseRemote(text); err == nil {
			t.Errorf("ParseRemote(%q) = %+v, want an error", text, got)
		}
	}
}

func mountOf(remote, options string) (Mount, error) {
	var m Mount
	var err error
	if m.Remote, err = ParseRemote(remote); err != nil {
		return m, err
	}
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	flags.StringVar(&m.Policy, "policy", "", "")
	flags.BoolVar(&m.NoNotify, "no-notify", false, "")
	err = m.ApplyOptions(options, flags)
	return m, err
}

func TestOptions(t *testing.T) {
	m, err := mountOf("host:", `noauto,x-systemd.automount,_netdev,user,reconnect,identityfile=key,allow_other,idmap=none,`+
		`ServerAliveInterval=15,Ciphers=a\,b,USER=me,LogLevel=QUIET,ro,noexec,rw,noatime,dev,suid,uid=0,umask=027,,policy="dm:top=0.7,mdt=10",no_notify`)
	if err != nil {
		t.Fatal(err)
	}
	m.SSH.Anchor("/my home")
	want := []string{"ssh", "-o", `identityfile="/my home/key"`, "-o", "serveraliveinterval=15", "-o", "ciphers=a,b", "-o", "user=me"}
	if got := m.SSHCommand(); !slices.Equal(got, want) {
		t.Errorf("ssh is run as %q", got)
	}
	fuse := FUSE{Flags: []string{"noexec", "noatime"}, AllowOther: true, RawIDs: true, UID: new(uint32(0)), Umask: new(uint32(0o27))}
	if !reflect.DeepEqual(m.FUSE, fuse) || m.Policy != "dm:top=0.7,mdt=10" || !m.NoNotify {
		t.Errorf("got %+v", m)
	}
}

func TestOptionsAreRefusedByName(t *testing.T) {
	for _, option := range []string{
		"directport=22", "allow_root", "ro=1", "idmap=file", "uid=me", "umask=999", "port=x", "IdentityFile", "policy", "RemoteCommand=x",
	} {
		if _, err := mountOf("host:", `comment=",rw,`+option); err == nil || !strings.Contains(err.Error(), option) {
			t.Errorf("%s gave %v", option, err)
		}
	}
}

func TestDefaultCacheFollowsTheRemote(t *testing.T) {
	t.Setenv("XDG_DATA_HOME", "/data")
	cache := func(remote, options string) string {
		m, err := mountOf(remote, options)
		if err != nil {
			t.Fatal(err)
		}
		dir, err := m.DefaultCacheDir()
		if err != nil || filepath.Dir(dir) != "/data/hoardfs" {
			t.Fatalf("the cache of %s is %s, %v", remote, dir, err)
		}
		return dir
	}
	// A change of this name would strand the unsent work in existing caches.
	const want = "/data/hoardfs/host-a-b-5637dfcb8c49"
	for _, got := range []string{cache("me@host:/a/b", ""), cache("me@host:/a//b/", "port=22"), cache("sftp://me@host/a/b", "")} {
		if got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
	for _, got := range []string{cache("me@host:/a/b", "port=2222"), cache("host:/a/b", ""), cache("me@host:a/b", ""), cache("me@host:/a-b", "")} {
		if got == want {
			t.Errorf("another remote shares %s", got)
		}
	}
}

func TestSplitCommand(t *testing.T) {
	got, err := SplitCommand(` ssh  -i 'my key' -o "A=\"b\" \c" a\ b '' $x`)
	if want := []string{"ssh", "-i", "my key", "-o", `A="b" \c`, "a b", "", "$x"}; err != nil || !slices.Equal(got, want) {
		t.Errorf("got %q, %v", got, err)
	}
	for _, text := range []string{" ", "ssh 'open"} {
		if _, err := SplitCommand(text); err == nil {
			t.Errorf("%q was accepted", text)
		}
	}
}

func FuzzCommandLine(f *testing.F) {
	f.Add("me@[::1]:dir", `ro,Port=22,policy="a,b",x\,y`)
	f.Add("sftp://me@host:22/dir", `ssh 'a b' "c\"`)
	f.Fuzz(func(t *testing.T, remote, options string) {
		if m, err := mountOf(remote, options); err == nil && strings.HasPrefix(m.Remote.Destination(), "-") {
			t.Errorf("ssh would read %q as an option", m.Remote.Destination())
		}
		if words, err := SplitCommand(options); err == nil && len(words) == 0 {
			t.Errorf("%q is a command of no words", options)
		}
	})
}
