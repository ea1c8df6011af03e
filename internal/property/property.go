// Package property runs property tests the same way each time.
package property

import (
	"flag"
	"os"
	"strconv"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

// Check tries a property on a number of cases from a fixed seed. Rapid's own
// flags and environment variables override both, for a longer search.
func Check(t *testing.T, cases int, property func(*rapid.T)) {
	t.Helper()
	for name, value := range map[string]int{"seed": 1, "checks": cases} {
		f := flag.Lookup("rapid." + name)
		if f.Value.String() != f.DefValue || os.Getenv("RAPID_"+strings.ToUpper(name)) != "" {
			continue
		}
		if err := f.Value.Set(strconv.Itoa(value)); err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = f.Value.Set(f.DefValue) })
	}
	rapid.Check(t, property)
}
