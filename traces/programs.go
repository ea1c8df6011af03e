package traces

import (
	"math"
	"slices"
	"strings"
)

// habit is what a program's name says about why it opens files.
type habit uint8

const (
	unknown  habit = iota
	builder        // Needs every file it opens, however many.
	copier         // People use it on a few files, scripts on all.
	searcher       // Looks into files rather than using them.
	crawler        // Nobody is waiting for it.
)

// limit is how many different files in a row make a scan.
func (h habit) limit() int {
	return [...]int{unknown: 100, builder: math.MaxInt, copier: 48, searcher: 8, crawler: 1}[h]
}

// habitOf takes a name as Linux gives it, cut at 15 bytes.
func habitOf(program string) habit {
	name := strings.ToLower(program[:min(len(program), 15)])
	switch name {
	case "cat", "cp", "dd", "scp", "sftp-server", "pv", "zcat", "sed", "awk", "gawk", "mawk", "cmp", "gzip", "xz", "zstd":
		return copier
	case "grep", "egrep", "fgrep", "zgrep", "ugrep", "rg", "rga", "ag", "ack", "pdfgrep", "head", "tail", "file", "wc",
		"strings", "diff", "tar", "bsdtar", "cpio", "zip", "7z", "7za", "7zz", "rsync", "rclone", "md5sum", "sha1sum",
		"sha256sum", "sha512sum", "b2sum", "b3sum", "cksum", "shasum", "fdupes", "jdupes", "rdfind", "exiftool",
		"identify", "ffprobe", "ctags", "etags", "cscope", "cloc", "tokei", "scc",
		"nautilus", "dolphin", "thunar", "nemo", "caja", "pcmanfm":
		return searcher
	case "restic", "borg", "borgmatic", "kopia", "duplicity", "duplicati", "deja-dup", "rdiff-backup", "bup", "syncthing",
		"plocate", "recollindex", "clamscan", "clamd", "clamonacc", "tumblerd", "mksquashfs":
		return crawler
	case "make", "gmake", "ninja", "cmake", "meson", "bazel", "go", "gofmt", "gopls", "compile", "link", "asm", "vet", "cgo",
		"cargo", "rustc", "rust-analyzer", "cc", "c++", "gcc", "g++", "cc1", "cc1plus", "cpp", "as", "ar", "ld", "mold",
		"collect2", "lto1", "ccache", "javac", "java", "mvn", "gradle", "kotlinc", "scalac", "dotnet", "tsc", "esbuild",
		"node", "npm", "yarn", "pnpm", "bun", "deno", "ghc", "cabal", "dune", "zig", "swiftc", "pytest", "mypy", "hugo",
		"sphinx-build", "pdflatex", "xelatex", "lualatex", "pdftex", "latexmk", "typst", "git", "hg", "jj", "svn":
		return builder
	}
	switch {
	case startsWith(name, "git-", "clang", "gcc-", "g++-", "ld.", "npm ", "x86_64-", "aarch64-", "ocaml", "golangci"):
		return builder
	case startsWith(name, "tracker-", "localsearch", "baloo", "updatedb"), strings.Contains(name, "thumbn"),
		strings.HasSuffix(name, "-thum"), strings.HasSuffix(name, "-thumb"):
		return crawler
	}
	return unknown
}

func startsWith(name string, prefixes ...string) bool {
	for _, p := range prefixes {
		if strings.HasPrefix(name, p) {
			return true
		}
	}
	return false
}

func (p Process) habit() habit {
	switch h := habitOf(p.Program); {
	case (h == unknown || h == copier) && p.fannedOut():
		return searcher
	case h == unknown && habitOf(p.ParentProgram) == crawler:
		return crawler
	default:
		return h
	}
}

// fannedOut reports whether the parent's job is to run a program over a list of files.
func (p Process) fannedOut() bool {
	return slices.Contains([]string{"find", "xargs", "parallel", "fd", "fdfind"}, p.ParentProgram)
}
