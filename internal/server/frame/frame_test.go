package frame

import (
	"bytes"
	"testing"
)

func TestFramesOfAnEarlierUseAreNotRead(t *testing.T) {
	var earlier, later, reader Chain
	file := earlier.Append(earlier.Append(nil, []byte("old")), []byte("left over"))
	copy(file, later.Append(nil, []byte("new")))
	first, rest, _ := reader.Next(file)
	if second, _, ok := reader.Next(rest); string(first) != "new" || ok {
		t.Errorf("it read %q and %q", first, second)
	}
}

func FuzzNext(f *testing.F) {
	var c Chain
	f.Add(c.Append(c.Append(nil, []byte("one")), []byte("two")))
	f.Fuzz(func(t *testing.T, data []byte) {
		var reader, writer Chain
		var again []byte
		for payload, rest, ok := reader.Next(data); ok; payload, rest, ok = reader.Next(rest) {
			again = writer.Append(again, payload)
		}
		if !bytes.HasPrefix(data, again) {
			t.Error("it read frames that were not written")
		}
	})
}
