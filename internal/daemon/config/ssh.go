package config

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
)

// SSH is how to reach a server.
type SSH struct {
	Command        []string // Empty is ssh.
	ConfigFile     string
	Options        []string // Each is keyword=value, with the keyword in lower case.
	ServerCommand  string
	SFTPServer     string
	NoUpload       bool
	FollowSymlinks bool
	BWLimit        int64
}

// sshKeywords are those of ssh_config(5), less the ones that would take away the
// session's standard streams, and the ones that only make sense in a file.
const sshKeywords = `addkeystoagent addressfamily batchmode bindaddress bindinterface canonicaldomains
	canonicalizefallbacklocal canonicalizehostname canonicalizemaxdots canonicalizepermittedcnames
	casignaturealgorithms certificatefile challengeresponseauthentication channeltimeout checkhostip cipher ciphers
	clearallforwardings compression compressionlevel connectionattempts connecttimeout controlmaster controlpath
	controlpersist dynamicforward enableescapecommandline enablesshkeysign escapechar exitonforwardfailure
	fingerprinthash forwardagent forwardx11 forwardx11timeout forwardx11trusted gatewayports globalknownhostsfile
	gssapiauthentication gssapiclientidentity gssapidelegatecredentials gssapikexalgorithms gssapikeyexchange
	gssapirenewalforcesrekey gssapiserveridentity gssapitrustdns hashknownhosts hostbasedacceptedalgorithms
	hostbasedauthentication hostbasedkeytypes hostkeyalgorithms hostkeyalias hostname identitiesonly identityagent
	identityfile ignoreunknown ipqos kbdinteractiveauthentication kbdinteractivedevices kexalgorithms
	knownhostscommand localcommand localforward loglevel logverbose macs nohostauthenticationforlocalhost
	numberofpasswordprompts obscurekeystroketiming passwordauthentication permitlocalcommand permitremoteopen
	pkcs11provider port preferredauthentications protocol proxycommand proxyjump proxyusefdpass
	pubkeyacceptedalgorithms pubkeyacceptedkeytypes pubkeyauthentication rekeylimit remoteforward requiredrsasize
	revokedhostkeys securitykeyprovider sendenv serveralivecountmax serveraliveinterval setenv streamlocalbindmask
	streamlocalbindunlink stricthostkeychecking syslogfacility tag tcpkeepalive updatehostkeys user
	userknownhostsfile verifyhostkeydns versionaddendum visualhostkey warnweakcrypto xauthlocation`

// sshFiles are the keywords whose value is a local file.
const sshFiles = "certificatefile controlpath globalknownhostsfile identityfile revokedhostkeys userknownhostsfile"

func among(word, list string) bool { return slices.Contains(strings.Fields(list), word) }

// Set adds an option for ssh.
func (s *SSH) Set(keyword, value string) error {
	keyword = strings.ToLower(keyword)
	if value == "" {
		return errors.New("it needs a value")
	}
	if keyword == "port" {
		if err := checkPort(value); err != nil {
			return err
		}
	}
	// The first two would hide a refused login, and the last have ssh try empty passwords in the background.
	if among(strings.ToLower(keyword+"="+value), "loglevel=quiet loglevel=fatal batchmode=no") {
		return nil
	}
	s.Options = append(s.Options, keyword+"="+value)
	return nil
}

// option returns the value that ssh will use: the first.
func (s SSH) option(keyword string) string {
	for _, option := range s.Options {
		if value, ok := strings.CutPrefix(option, keyword+"="); ok {
			return value
		}
	}
	return ""
}

func (m Mount) port() string { return cmp.Or(m.Remote.Port, m.SSH.option("port")) }

// WantsSFTP reports whether only plain SFTP does what was asked. An sftp_server is often
// sudo or a chroot, so hoardfs in its place would see the tree as someone else.
func (m Mount) WantsSFTP() bool {
	return m.Remote.SFTP || m.SSH.FollowSymlinks || m.SSH.SFTPServer != ""
}

// SSHCommand returns ssh and its arguments, short of the destination.
func (m Mount) SSHCommand() []string {
	command := slices.Clone(m.SSH.Command)
	if len(command) == 0 {
		command = []string{"ssh"}
	}
	if m.SSH.ConfigFile != "" {
		command = append(command, "-F", m.SSH.ConfigFile)
	}
	if m.Remote.Port != "" {
		command = append(command, "-p", m.Remote.Port)
	}
	for _, option := range m.SSH.Options {
		command = append(command, "-o", option)
	}
	return command
}

// Anchor makes the relative paths that ssh will be given start from dir, which the daemon is about to leave.
func (s *SSH) Anchor(dir string) {
	anchored := func(path string) string {
		if path == "" || path == "none" || strings.ContainsAny(path[:1], `/~%$"`) {
			return path
		}
		return filepath.Join(dir, path)
	}
	s.ConfigFile = anchored(s.ConfigFile)
	for i, word := range s.Command {
		if i == 0 && strings.Contains(word, "/") || i > 0 && among(s.Command[i-1], "-F -i") {
			s.Command[i] = anchored(word)
		}
	}
	for i, option := range s.Options {
		keyword, value, _ := strings.Cut(option, "=")
		if path := anchored(value); among(keyword, sshFiles) && path != value && !strings.ContainsAny(value, " \t") {
			s.Options[i] = keyword + `="` + strings.NewReplacer(`\`, `\\`, `"`, `\"`).Replace(path) + `"`
		}
	}
}

// SplitCommand cuts a command into words at spaces, honouring a shell's quotes and backslashes, and nothing else of it.
func SplitCommand(text string) ([]string, error) {
	if len(text) > maxText {
		return nil, fmt.Errorf("the command is longer than %d bytes", maxText)
	}
	var words []string
	var word []byte // Nil between words.
	var quote byte
	for i := 0; i < len(text); i++ {
		switch c := text[i]; {
		case c == '\\' && i+1 < len(text) && (quote == 0 || quote == '"' && strings.ContainsAny(text[i+1:i+2], `"\$`)):
			i++
			word = append(word, text[i])
		case quote != 0 && c == quote:
			quote = 0
		case quote == 0 && (c == '"' || c == '\''):
			quote, word = c, append([]byte{}, word...)
		case quote != 0 || c != ' ' && c != '\t':
			word = append(word, c)
		case word != nil:
			words, word = append(words, string(word)), nil
		}
	}
	if word != nil {
		words = append(words, string(word))
	}
	if quote != 0 || len(words) == 0 {
		return nil, errors.New("the command is empty, or a quote in it is not closed")
	}
	return words, nil
}
