package traces

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// number is digits, perhaps grouped in threes, and perhaps a fraction.
var number = regexp.MustCompile(`^\+?(\d{1,3}(?:,\d{3})+|\d{1,3}(?:\.\d{3})+|\d{1,3}(?:[ '’\x{a0}\x{202f}]\d{3})+|\d+)(?:[.,](\d+))?$`)

func digits(s string) bool { return s != "" && strings.Trim(s, "0123456789") == "" }

// splitNumber reads 1,234 and 1.234 as thousands.
func splitNumber(text string) (whole int64, fraction string, ok bool) {
	if mantissa, exponent, ok := strings.Cut(strings.ToUpper(text), "E+"); ok {
		return splitScientific(mantissa, exponent)
	}
	head, fraction, dotted := strings.Cut(text, ".")
	if plain := digits(head) && (!dotted || len(head) > 3 && digits(fraction)); !plain {
		m := number.FindStringSubmatch(text)
		if m == nil {
			return 0, "", false
		}
		head, fraction = strings.Join(strings.FieldsFunc(m[1], func(r rune) bool { return r < '0' || r > '9' }), ""), m[2]
	}
	whole, err := strconv.ParseInt(head, 10, 64)
	return whole, fraction, err == nil
}

// splitScientific refuses a number whose last digits a spreadsheet has rounded away.
func splitScientific(mantissa, exponent string) (whole int64, fraction string, ok bool) {
	head, tail, _ := strings.Cut(strings.Replace(mantissa, ",", ".", 1), ".")
	shift := atoi(exponent)
	if !digits(head+tail) || !digits(exponent) || len(exponent) > 3 || shift > len(tail) {
		return 0, "", false
	}
	whole, err := strconv.ParseInt(head+tail[:shift], 10, 64)
	return whole, tail[shift:], err == nil
}

func missing(text string) bool {
	switch strings.ToUpper(text) {
	case "", "-", "NA", "N/A", "#N/A", "NULL", "NAN", "NONE":
		return true
	}
	return false
}

// parseCount reads a whole number; a missing one is -1.
func parseCount(text, what string, most int64) (int64, error) {
	if missing(text) {
		return -1, nil
	}
	n, fraction, ok := splitNumber(text)
	if !ok || n > most || strings.Trim(fraction, "0") != "" {
		return 0, fmt.Errorf("%s %.40q is not a whole number from 0 to %d: write plain digits, or leave it empty", what, text, most)
	}
	return n, nil
}

// parseSeconds reads Unix time. A number too large for seconds is in smaller units.
func parseSeconds(text string) (time.Time, bool) {
	// Unlike a size, a time such as 1.250 has a fraction.
	if head, tail, ok := strings.Cut(strings.Replace(text, ",", ".", 1), "."); ok && digits(head) && digits(tail) {
		text = "000" + head + "." + tail
	}
	n, fraction, ok := splitNumber(text)
	nanos, _ := strconv.ParseInt((fraction + "000000000")[:9], 10, 64)
	for n >= 1e11 {
		n, nanos = n/1000, n%1000*1e6+nanos/1000
	}
	return time.Unix(n, nanos).UTC(), ok
}
