package index

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"io/fs"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/hoardfs/hoardfs/internal/fault"
	"github.com/hoardfs/hoardfs/internal/server/disk"
	"github.com/hoardfs/hoardfs/internal/server/frame"
	"github.com/hoardfs/hoardfs/remote"
)

const (
	magic      = "hoardfs index 1\n"
	frameSize  = 1 << 20 // About; a directory is never split.
	retryAfter = time.Minute
)

// header begins the file, and is rewritten after every append.
//
// A serial must never stand for two states, yet the log is not synced while the
// server runs. Instead the header says under which boot it is being written: a
// killed server has lost nothing, and after a crash of the machine the file is
// not trusted, which costs clients one comparison of their listings.
type header struct {
	Magic  [len(magic)]byte
	Epoch  uint64
	File   remote.FileID // A copy that was restored from a backup has another.
	Length int64
	Boot   uint64 // Zero once the file is synced and closed.
}

// store keeps a picture in one file: a snapshot, and then the steps since.
type store struct {
	path   string
	logger *slog.Logger
	epoch  uint64
	boot   uint64

	file   *disk.File // Nil while the disk refuses.
	header header
	chain  frame.Chain
	retry  time.Time
}

func openStore(o Options) (*store, *picture) {
	s := &store{path: filepath.Join(o.StateDir, "index"), logger: o.Logger, boot: rand.Uint64() | 1}
	if boot := disk.Boot(); boot != "" {
		s.boot = xxhash.Sum64String(boot) | 1
	}
	p, err := s.load(o.Window)
	if err == nil {
		s.epoch = s.header.Epoch
		return s, p
	}
	if !errors.Is(err, fs.ErrNotExist) {
		s.logger.Warn("starting a new epoch: the index cannot be used", "file", s.path, "reason", err)
	}
	s.abandon()
	s.epoch = newEpoch()
	return s, newPicture(o.Window)
}

func newEpoch() uint64 { return rand.Uint64() | 1 }

func (s *store) load(window int) (*picture, error) {
	info, err := os.Stat(s.path)
	if err != nil {
		return nil, err
	}
	if s.file, err = disk.OpenPrivate(s.path); err != nil {
		return nil, err
	}
	data := make([]byte, info.Size())
	if _, err := io.ReadFull(s.file, data); err != nil {
		return nil, err
	}
	if data, err = s.readHeader(data); err != nil {
		return nil, err
	}
	p := newPicture(window)
	p.log.muted = true
	for len(data) > 0 {
		payload, rest, ok := s.chain.Next(data)
		if !ok || p.replay(payload) != nil {
			return nil, errDamaged
		}
		data = rest
	}
	p.log.muted = false
	s.header.Boot = s.boot
	return p, errors.Join(s.writeHeader(), s.file.Sync())
}

// readHeader returns the frames that the header vouches for.
func (s *store) readHeader(data []byte) ([]byte, error) {
	st, err := s.file.Look()
	if err != nil {
		return nil, err
	}
	n, err := binary.Decode(data, binary.LittleEndian, &s.header)
	switch h := s.header; {
	case err != nil || !bytes.HasPrefix(data, []byte(magic)):
		return nil, errors.New("it is of another format")
	case h.Epoch == 0 || h.Length < int64(n) || h.Length > int64(len(data)):
		return nil, errDamaged
	case h.File != st.ID:
		return nil, errors.New("it is a copy, and may be out of date")
	case h.Boot != 0 && h.Boot != s.boot:
		return nil, errors.New("the machine stopped while it was open")
	}
	return data[n:s.header.Length], nil
}

func (s *store) writeHeader() error {
	return binary.Write(io.NewOffsetWriter(s.file, 0), binary.LittleEndian, &s.header)
}

// flush stores the steps taken since the last call. If it cannot, the index lives on in memory.
func (s *store) flush(p *picture) {
	var err error
	const roomPerItem, slack = 128, 1 << 20 // About twice what a snapshot takes.
	live := p.names + len(p.dirs) + p.held + int(p.journal.Last()-p.journal.Horizon())
	switch {
	case s.file == nil && time.Now().Before(s.retry):
	case s.file == nil || s.header.Length > int64(live)*roomPerItem+slack && time.Now().After(s.retry):
		err = s.rewrite(p)
	case len(p.log.bytes) > 0:
		err = errors.Join(s.append(&p.log), fault.At("server-index"))
		if err == nil {
			err = s.writeHeader()
		}
	}
	if p.log.bytes = p.log.bytes[:0]; cap(p.log.bytes) > frameSize {
		p.log.bytes = nil
	}
	if err != nil {
		s.logger.Warn("the index cannot be stored; a restart would begin a new epoch", "file", s.path, "error", err)
		s.abandon()
		s.retry = time.Now().Add(retryAfter)
	}
}

func (s *store) append(e *encoder) error {
	if len(e.bytes) == 0 {
		return nil
	}
	n, err := s.file.WriteAt(s.chain.Append(nil, e.bytes), s.header.Length)
	s.header.Length += int64(n)
	e.bytes = e.bytes[:0]
	return err
}

// rewrite replaces the file with a snapshot.
func (s *store) rewrite(p *picture) (err error) {
	if s.file != nil {
		_ = s.file.Close()
		s.retry = time.Now().Add(retryAfter) // Long names and attributes can make even a snapshot look overgrown.
	}
	fresh := s.path + ".new"
	_ = os.Remove(fresh)
	defer os.Remove(fresh)
	if s.file, err = disk.OpenPrivate(fresh); err != nil {
		return err
	}
	st, err := s.file.Look()
	s.chain = frame.Chain{}
	s.header = header{[len(magic)]byte([]byte(magic)), s.epoch, st.ID, int64(binary.Size(header{})), s.boot}
	var e encoder
	p.snapshot(&e, func() {
		if len(e.bytes) >= frameSize {
			err = errors.Join(err, s.append(&e))
		}
	})
	if err := errors.Join(err, s.append(&e), s.writeHeader()); err != nil {
		return err
	}
	return os.Rename(fresh, s.path)
}

// abandon makes sure that a file which has fallen behind is never taken for this epoch.
func (s *store) abandon() {
	if s.file != nil {
		_ = s.file.Close()
		s.file = nil
	}
	if err := os.Remove(s.path); err != nil && !errors.Is(err, fs.ErrNotExist) && s.epoch == s.header.Epoch {
		s.epoch = newEpoch()
	}
}

func (s *store) close(p *picture) error {
	s.retry = time.Time{}
	if s.flush(p); s.file == nil {
		return nil
	}
	defer s.file.Close()
	if err := s.file.Sync(); err != nil {
		return err
	}
	s.header.Boot = 0
	return errors.Join(s.writeHeader(), s.file.Sync(), disk.SyncDir(filepath.Dir(s.path)))
}
