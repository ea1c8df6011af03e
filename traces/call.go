package traces

import (
	"path"
	"regexp"
	"strconv"
	"strings"
)

// call is a system call as strace prints it.
type call struct {
	name, text string
	args       []string
	result     string // With -y, a descriptor is followed by its <path>.
}

func (c call) arg(i int) string {
	if i < len(c.args) {
		return c.args[i]
	}
	return ""
}

func parseCall(text string) call {
	name, rest, _ := strings.Cut(text, "(")
	c := call{name: name, text: text}
	depth, start := 0, 0
	for i := 0; i < len(rest); i++ {
		switch b := rest[i]; {
		case b == '"':
			i = closing(rest, i, '"')
		case b == '<' && strings.HasPrefix(rest[i:], "</"):
			i = closing(rest, i, '>')
		case b == '(' || b == '[' || b == '{':
			depth++
		case depth > 0 && (b == ')' || b == ']' || b == '}'):
			depth--
		case depth == 0 && (b == ',' || b == ')'):
			c.args, start = append(c.args, strings.TrimSpace(rest[start:i])), i+1
			if b == ')' {
				c.result = strings.TrimLeft(rest[start:], " =")
				return c
			}
		}
	}
	return c
}

func closing(text string, open int, closer byte) int {
	i := open + 1
	for ; i < len(text) && text[i] != closer; i++ {
		if text[i] == '\\' {
			i++
		}
	}
	return i
}

var cEscape = regexp.MustCompile(`\\(?:x[0-9a-f]{2}|[0-7]{1,3}|.)`)

func unescapeC(text string) string {
	return cEscape.ReplaceAllStringFunc(text, func(escape string) string {
		if digits(escape[1:]) {
			escape = `\` + strings.Repeat("0", 4-len(escape)) + escape[1:]
		}
		if c, _, _, err := strconv.UnquoteChar(escape, '"'); err == nil {
			return string([]byte{byte(c)})
		}
		return escape[1:]
	})
}

// descriptor splits 3</some/path>.
func descriptor(text string) (number, name string) {
	end := strings.IndexAny(text+" ", "< ")
	if rest, ok := strings.CutPrefix(text[end:], "<"); ok {
		if name = unescapeC(rest[:strings.IndexAny(rest+">", "<>")]); !path.IsAbs(name) {
			name = ""
		}
	}
	return text[:end], name
}
