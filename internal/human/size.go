package human

import (
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"
)

// Size returns a number of bytes as "1.5 GiB".
func Size(bytes int64) string { return humanize.IBytes(uint64(max(bytes, 0))) }

// ParseSize reads a size such as 512M, 1.5GiB or 100MB. As for dd and du, a
// bare letter counts in powers of 1024, and a letter with B in powers of 1000.
func ParseSize(text string) (int64, error) {
	word := strings.ToUpper(strings.TrimSpace(text))
	unit := strings.TrimLeft(word, "0123456789.")
	number, err := strconv.ParseFloat(strings.TrimSuffix(word, unit), 64)
	bytes := number * scale(strings.TrimSpace(unit))
	if err != nil || math.IsNaN(bytes) || bytes >= math.MaxInt64 {
		return 0, fmt.Errorf("%q is not a size: write it like 512M, 20G or 1.5GiB", text)
	}
	return int64(bytes), nil
}

// scale returns the bytes in a unit, or NaN if there is no such unit.
func scale(unit string) float64 {
	if unit == "" || unit == "B" {
		return 1
	}
	power := float64(strings.IndexByte("KMGTP", unit[0]) + 1)
	switch {
	case power > 0 && (unit[1:] == "" || unit[1:] == "I" || unit[1:] == "IB"):
		return math.Pow(1024, power)
	case power > 0 && unit[1:] == "B":
		return math.Pow(1000, power)
	default:
		return math.NaN()
	}
}
