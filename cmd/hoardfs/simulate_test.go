package main

import (
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func runSimulate(line string, more ...string) (stdout, stderr string, code int) {
	return runLine("simulate "+line, more...)
}

func runLine(line string, more ...string) (stdout, stderr string, code int) {
	var out, messages strings.Builder
	cmd := newRootCommand()
	cmd.SetOut(&out)
	cmd.SetErr(&messages)
	cmd.SetArgs(append(strings.Fields(line), more...))
	code = execute(cmd)
	return out.String(), messages.String(), code
}

func TestSimulateGivesTablesJSONAndAPage(t *testing.T) {
	for line, scheme := range map[string]string{
		"reports --items 100 --cache-items 50 --queries 200 --window 100s": "no cache",
		"transactions --items 100 --transactions 50":                       "OCC-UTS2",
		"locks --clients 3 --items 30 --cache-items 10 --transactions 30":  "ACC-UC",
	} {
		t.Run(scheme, func(t *testing.T) {
			path := filepath.Join(t.TempDir(), "page.html")
			tables, messages, code := runSimulate(line, "--html", path)
			page, _ := os.ReadFile(path)
			if code != 0 || !strings.Contains(tables, scheme) || !strings.Contains(string(page), "<title>"+scheme) {
				t.Fatalf("%s\n%s\n%s", messages, tables, page)
			}
			first, _, _ := runSimulate(line, "--json")
			again, _, _ := runSimulate(line, "--json")
			var result, other simulationResult
			reseeded, _, _ := runSimulate(line, "--json", "--seed", "2")
			if err := errors.Join(json.Unmarshal([]byte(first), &result), json.Unmarshal([]byte(reseeded), &other)); err != nil {
				t.Fatal(err)
			}
			if first != again || result.Figures[0].Series[0].Y[1] == other.Figures[0].Series[0].Y[1] {
				t.Error("the seed, and only the seed, should change the results")
			}
		})
	}
}

func TestSimulateNamesWhatIsWrong(t *testing.T) {
	for line, want := range map[string]string{
		"lock":                             "did you mean locks",
		"locks page.html":                  "page.html",
		"locks --cache-items 2":            "--cache-items",
		"reports --disconnect NaN":         "--disconnect",
		"reports --report-period 0":        "--report-period",
		"reports --update-interval 1ms":    "--update-interval",
		"transactions --update-rate -1":    "--update-rate",
		"transactions --transactions many": "--transactions",
	} {
		out, messages, code := runSimulate(line)
		if code != exitUsage || !strings.Contains(messages, want) || out != "" {
			t.Errorf("simulate %s: printed %q, and exited %d with %q", line, out, code, messages)
		}
	}
}
