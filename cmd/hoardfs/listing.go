//go:build linux

package main

import (
	"bufio"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/hoardfs/hoardfs/internal/daemon/control"
	"github.com/hoardfs/hoardfs/internal/human"
)

func addJSONFlag(cmd *cobra.Command) *bool { return cmd.Flags().Bool("json", false, "print JSON") }

// exactBytes returns a name that JSON cannot hold as text, for a field beside it in base64.
func exactBytes(name string) []byte {
	if utf8.ValidString(name) {
		return nil
	}
	return []byte(name)
}

// jsonPath is the path of an item, from the root of the mount.
type jsonPath struct {
	Path  string `json:"path"`
	Bytes []byte `json:"path_base64,omitempty"`
}

func jsonPathOf(path string) jsonPath { return jsonPath{cmp.Or(path, "."), exactBytes(path)} }

// shownPath is a path from the root of the mount, for a person.
func shownPath(path string) string { return human.Name(cmp.Or(path, ".")) }

// listing prints the results of a call as they come, as lines or as one JSON array.
type listing[In, Item, JSON any] struct {
	verb   control.Verb[In, Item]
	asJSON bool
	json   func(Item) JSON
	line   func(Item) string
	none   string // What to say, on standard error, in place of no lines.
}

func (l listing[In, Item, JSON]) print(cmd *cobra.Command, t target, in In) error {
	out, count := bufio.NewWriter(cmd.OutOrStdout()), 0
	err := l.verb.Call(cmd.Context(), t.client, in, func(item Item) error {
		count++
		return l.printItem(out, item, count == 1)
	})
	switch {
	case l.asJSON && count > 0:
		fmt.Fprintln(out, "\n]")
	case l.asJSON && err == nil:
		fmt.Fprintln(out, "[]")
	case count == 0 && err == nil && l.none != "":
		tell(cmd, "%s", l.none)
	}
	return errors.Join(err, out.Flush())
}

func (l listing[In, Item, JSON]) printItem(out io.Writer, item Item, first bool) error {
	if !l.asJSON {
		_, err := fmt.Fprintln(out, l.line(item))
		return err
	}
	text, err := json.Marshal(l.json(item))
	if err != nil {
		return err
	}
	before := ","
	if first {
		before = "["
	}
	_, err = fmt.Fprintf(out, "%s\n%s", before, text)
	return err
}
