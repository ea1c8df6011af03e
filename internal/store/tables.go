package store

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/table"
	"golang.org/x/sys/unix"
)

// checkTables finds damage before Badger does. It would panic on a truncated table, in a
// goroutine of its own, and pass over the records of an altered one. Every table has
// its index checked, and the newest, which hold the latest changes, their records too.
func checkTables(opts badger.Options) error {
	const mostToRead = 32 << 20 // Mounting must stay quick.
	f, err := os.Open(filepath.Join(opts.Dir, badger.ManifestFilename))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer f.Close()
	manifest, _, err := badger.ReplayManifestFile(f, opts.ExternalMagicVersion, opts)
	if err != nil {
		return err
	}
	var read int64
	for _, id := range slices.Backward(slices.Sorted(maps.Keys(manifest.Tables))) {
		size, err := checkTable(opts, id, read < mostToRead)
		if err != nil {
			return fmt.Errorf("table %d: %w", id, err)
		}
		read += size
	}
	return nil
}

func checkTable(opts badger.Options, id uint64, records bool) (size int64, err error) {
	f, err := os.Open(table.NewFilename(id, opts.Dir))
	if err != nil {
		return 0, err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return 0, err
	} else if info.Size() == 0 {
		return 0, errBadTable
	}
	data, err := unix.Mmap(int(f.Fd()), 0, int(info.Size()), unix.PROT_READ, unix.MAP_SHARED)
	if err != nil {
		return 0, err
	}
	defer func() {
		if _ = unix.Munmap(data); recover() != nil {
			err = errBadTable
		}
	}()
	t, err := table.OpenInMemoryTable(data, id, &table.Options{BlockSize: opts.BlockSize})
	if err != nil || records && t.VerifyChecksum() != nil {
		return 0, errBadTable
	}
	return info.Size(), nil
}

var errBadTable = errors.New("it is cut short or altered")
