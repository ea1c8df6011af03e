package traces

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/hoardfs/hoardfs/hoard"
)

// dates reads a column of times. Whether 01/02/2024 is in January is settled by the other rows.
type dates struct {
	layout               string    // The last one that fitted.
	doubtful             []reading // Day first, for the events that were read month first.
	doubt                string    // The first of them,
	doubtLine            int       // and where it is.
	dayFirst, monthFirst bool      // Some row can be read only in this way.
	maybeDays            int       // The first line with a number that has a fraction.
	notDays              bool
}

type reading struct {
	event int
	time  time.Time
}

var (
	numericDate = regexp.MustCompile(`^(\d\d?)([-/.])(\d\d?)[-/.](\d{4}|\d\d)\b`)
	dateFiller  = regexp.MustCompile(`(\d)(?:ST|ND|RD|TH)\b|(\d)T|(\D),|,\s|\sAT\s|^(?:MON|TUE|WED|THU|FRI|SAT|SUN)[A-Z]*,?|\s?(?:UTC|GMT)\b`)
)

func (d *dates) parse(text string, event, line int) (time.Time, error) {
	if missing(text) {
		return time.Time{}, nil
	}
	if t, ok := parseSeconds(text); ok {
		// A spreadsheet counts days from 1900, so these are the years 2000 to 2050.
		if d.notDays = d.notDays || t.Unix() < 36526 || t.Unix() > 54789; d.maybeDays == 0 && t.Nanosecond() > 0 {
			d.maybeDays = line
		}
		return t, nil
	}
	plain := strings.Join(strings.Fields(dateFiller.ReplaceAllString(strings.ToUpper(text), "$1$2$3 ")), " ")
	var t time.Time
	var ok bool
	if m := numericDate.FindStringSubmatch(plain); m == nil {
		t, ok = d.fit(plain)
	} else {
		rest := "/" + m[4] + plain[len(m[0]):]
		t, ok = d.fitEither(m[1], m[3], rest, m[2] == ".", event)
		if d.doubt == "" && len(d.doubtful) > 0 {
			d.doubt, d.doubtLine = text, line
		}
	}
	if !ok {
		return t, fmt.Errorf("cannot read the time %.60q: write Unix seconds in full, or 2024-12-31 23:59:59", text)
	}
	if d.dayFirst && d.monthFirst {
		return t, fmt.Errorf("time %.60q: some dates have the day first and others the month: write them as 2024-12-31", text)
	}
	return t, nil
}

// fitEither reads a date that starts with two small numbers. With dots, the day is always first.
func (d *dates) fitEither(first, second, rest string, dotted bool, event int) (time.Time, bool) {
	a, _ := strconv.Atoi(first)
	b, _ := strconv.Atoi(second)
	switch {
	case a > 12 || dotted:
		d.dayFirst = true
		return d.fit(second + "/" + first + rest)
	case b > 12:
		d.monthFirst = true
	case a != b:
		other, _ := d.fit(second + "/" + first + rest)
		d.doubtful = append(d.doubtful, reading{event, other})
	}
	return d.fit(first + "/" + second + rest)
}

func (d *dates) fit(text string) (time.Time, bool) {
	if t, err := time.Parse(d.layout, text); err == nil {
		return t.UTC(), true
	}
	for _, day := range []string{
		"2006-1-2", "2006/1/2", "2006.1.2", "1/2/2006", "1/2/06", "2 Jan 2006", "2 January 2006", "2. January 2006",
		"2-Jan-2006", "2-Jan-06", "Jan 2 2006", "January 2 2006", "20060102", "Jan 2",
	} {
		for _, clock := range []string{" 15:04:05", " 15:04", "", " 3:04:05 PM", " 3:04 PM", " 3:04:05PM", " 3:04PM", " 150405"} {
			for _, end := range []string{"", "Z07:00", " Z07:00", "Z0700", " Z0700", "Z07", " 2006"} {
				if day == "Jan 2" != (end == " 2006") { // As date(1) prints it.
					continue
				}
				if t, err := time.Parse(day+clock+end, text); err == nil {
					d.layout = day + clock + end
					return t.UTC(), true
				}
			}
		}
	}
	return time.Time{}, false
}

func (d *dates) settle(events []hoard.Event) (line int, err error) {
	if d.maybeDays > 0 && !d.notDays {
		return d.maybeDays, errors.New("the times could be a spreadsheet's days or Unix seconds: format the column as 2024-12-31 23:59:59")
	}
	if len(d.doubtful) == 0 || d.monthFirst {
		return 0, nil
	}
	if !d.dayFirst {
		return d.doubtLine, fmt.Errorf("time %.60q could have the day or the month first: write dates as 2024-12-31", d.doubt)
	}
	for _, r := range d.doubtful {
		events[r.event].Time = r.time
	}
	return 0, nil
}
