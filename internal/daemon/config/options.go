package config

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/pflag"
)

// ignored options ask for what hoardfs always does, tune a cache that it does not have, or speak to mount(8).
const ignored = `reconnect delay_connect workaround default_permissions
	cache cache_timeout cache_stat_timeout cache_dir_timeout cache_link_timeout cache_max_size cache_clean_interval
	cache_min_clean_interval dir_cache dcache_timeout dcache_stat_timeout dcache_dir_timeout dcache_link_timeout
	dcache_max_size dcache_clean_interval dcache_min_clean_interval kernel_cache auto_cache noauto_cache
	entry_timeout negative_timeout attr_timeout ac_attr_timeout
	defaults _netdev nofail auto noauto nouser users owner group comment dev suid nodev nosuid`

// ApplyOptions takes in the argument of one -o. Each long flag in flags is an option too.
func (m *Mount) ApplyOptions(list string, flags *pflag.FlagSet) error {
	if len(list) > maxText {
		return fmt.Errorf("the options are longer than %d bytes", maxText)
	}
	for _, option := range splitOptions(list) {
		if err := m.apply(option, flags); err != nil {
			return fmt.Errorf("option %s: %w", option, err)
		}
	}
	return nil
}

func (m *Mount) apply(option string, flags *pflag.FlagSet) error {
	name, value, hasValue := strings.Cut(option, "=")
	if among(name, ignored) || option == "user" || strings.HasPrefix(strings.ToLower(name), "x-") {
		return nil
	}
	if !hasValue && (m.FUSE.setKernelFlag(name) || m.setSwitch(name)) {
		return nil
	}
	if among(strings.ToLower(name), sshKeywords) {
		return m.SSH.Set(name, value)
	}
	if len(value) > 1 && value[0] == '"' && strings.Index(value[1:], `"`) == len(value)-2 {
		value = value[1 : len(value)-1]
	}
	flag := flags.Lookup(strings.ReplaceAll(name, "_", "-"))
	switch {
	case flag == nil || among(flag.Name, "options help version"):
		return m.setValue(name, value)
	case hasValue:
		return flag.Value.Set(value)
	case flag.NoOptDefVal == "":
		return errors.New("it needs a value")
	default:
		return flag.Value.Set(flag.NoOptDefVal)
	}
}

// setKernelFlag handles mount(8)'s generic options, of which a later one overrules an earlier.
func (f *FUSE) setKernelFlag(name string) bool {
	// The first of each group is the flag, and the others undo it. Reading never
	// changes an access time here, so all the ways of keeping them are alike.
	for _, group := range []string{
		"ro rw", "noexec exec", "sync async", "dirsync",
		"noatime atime relatime strictatime",
	} {
		if among(name, group) {
			flag := strings.Fields(group)[0]
			f.Flags = slices.DeleteFunc(f.Flags, func(set string) bool { return set == flag })
			if name == flag {
				f.Flags = append(f.Flags, flag)
			}
			return true
		}
	}
	return among(name, "diratime nodiratime norelatime nostrictatime lazytime nolazytime")
}

func (m *Mount) setSwitch(name string) bool {
	switch name {
	case "allow_other":
		m.FUSE.AllowOther = true
	case "auto_unmount":
		m.FUSE.AutoUnmount = true
	case "transform_symlinks":
		m.FUSE.TransformSymlinks = true
	case "contain_symlinks", "no_contain_symlinks":
		m.FUSE.ContainSymlinks = name == "contain_symlinks"
	case "follow_symlinks":
		m.SSH.FollowSymlinks = true
	default:
		return false
	}
	return true
}

func (m *Mount) setValue(name, value string) error {
	const maxID = 1<<32 - 2
	switch name {
	case "uid":
		return setNumber(&m.FUSE.UID, value, 10, maxID, "it takes a number, such as `id -u` prints")
	case "gid":
		return setNumber(&m.FUSE.GID, value, 10, maxID, "it takes a number, such as `id -g` prints")
	case "umask":
		return setNumber(&m.FUSE.Umask, value, 8, 0o777, "it takes an octal mask, such as 022")
	case "idmap":
		if value != "user" && value != "none" {
			return errors.New("it takes user or none; for other owners, give uid and gid")
		}
		m.FUSE.RawIDs = value == "none"
	case "sftp_server":
		if value == "" {
			return errors.New("it needs a value")
		}
		m.SSH.SFTPServer = value
	default:
		return errors.New("hoardfs has no such option: leave it out, or see `hoardfs help mount`")
	}
	return nil
}

func setNumber(field **uint32, text string, base int, limit uint64, advice string) error {
	number, err := strconv.ParseUint(text, base, 32)
	if err != nil || number > limit {
		return errors.New(advice)
	}
	*field = new(uint32(number))
	return nil
}

// splitOptions cuts at commas, but for those after a backslash, as in FUSE, or in double quotes, as in mount(8).
func splitOptions(list string) []string {
	var options []string
	var option []byte
	quoted := false
	for i := 0; i < len(list); i++ {
		switch c := list[i]; {
		case c == '\\' && i+1 < len(list) && (list[i+1] == ',' || list[i+1] == '\\'):
			i++
			option = append(option, list[i])
		case c == ',' && !quoted:
			options, option = append(options, string(option)), nil
		default:
			// A quote that is never closed must not swallow the options after it.
			quoted = quoted != (c == '"' && (quoted || strings.Contains(list[i+1:], `"`)))
			option = append(option, c)
		}
	}
	return slices.DeleteFunc(append(options, string(option)), func(o string) bool { return o == "" })
}
