package test

import (
	"errors"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/hoardfs/hoardfs/internal/testbed"
)

const (
	kib = 1 << 10
	mib = 1 << 20
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t testing.TB, what string, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Errorf("%s gave %v, want %v", what, got, want)
	}
}

// wantText checks that text has each of the parts in it.
func wantText(t testing.TB, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%q is not in:\n%s", part, text)
		}
	}
}

func wantUnder(t testing.TB, what string, bytes, limit int64) {
	t.Helper()
	t.Logf("%s: %d bytes", what, bytes)
	if bytes >= limit {
		t.Errorf("%s took %d bytes, want under %d", what, bytes, limit)
	}
}

// eventually waits for a condition.
func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	if !within(patience, holds) {
		t.Fatalf("gave up waiting until %s", what)
	}
}

func within(limit time.Duration, holds func() bool) bool {
	deadline := time.Now().Add(limit)
	for pause := time.Millisecond; !holds(); pause = min(2*pause, 200*time.Millisecond) {
		if time.Now().After(deadline) {
			return false
		}
		time.Sleep(pause)
	}
	return true
}

func needPrograms(t testing.TB, names ...string) {
	t.Helper()
	for _, name := range names {
		_, err := exec.LookPath(name)
		testbed.Need(t, err)
	}
}

// noise returns bytes that do not compress, the same for the same seed.
func noise(seed, size int) string {
	data := make([]byte, size)
	rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8), byte(seed >> 16)}).Read(data)
	return string(data)
}

// brief describes content in a line.
func brief(content string) string {
	if len(content) <= 120 {
		return fmt.Sprintf("%q", content)
	}
	return fmt.Sprintf("%.20q... (%d bytes, CRC %08x)", content, len(content), crc32.ChecksumIEEE([]byte(content)))
}
