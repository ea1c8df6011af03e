PREFIX ?= /usr/local
# Passed to go test, as in: make test TESTFLAGS='-race -run Conflict'
TESTFLAGS ?=
PACKAGES ?= ./...

.PHONY: build install test soak bench bench-quick lint demo dist clean

build:
	CGO_ENABLED=0 go build -o bin/hoardfs ./cmd/hoardfs

# It builds nothing, so that it can run under sudo.
install:
	install -D -m 755 bin/hoardfs $(DESTDIR)$(PREFIX)/bin/hoardfs

# Never from Go's test cache, which cannot see the sources of a binary that a test builds.
test:
	go test -tags faults -count=1 -timeout 14m $(TESTFLAGS) $(PACKAGES)

# 10,000 random histories, half with one client and half with three writers, and then 1,000 kills.
soak:
	go test -count=1 -timeout 0 -v ./internal/volume -run 'PlainDirectory|ThreeWriters' -rapid.checks 5000 -rapid.nofailfile
	go test -tags faults -count=1 -timeout 0 ./test -run KillsLoseNothing -kills 500

# Needs root, to become an ordinary user. BENCH picks benchmarks, as in: make bench-quick BENCH=Cold/read
BENCH ?= .
bench:
	scripts/packages sshfs rclone
	$(MAKE) bench-quick BENCHFLAGS=-peers

# Without sshfs and rclone, which take minutes.
bench-quick: build
	HOARDFS_TEST_BINARY=$$(mktemp -d)/hoardfs; export HOARDFS_TEST_BINARY; dir=$${HOARDFS_TEST_BINARY%/*}; \
	trap 'rm -r $$dir' EXIT; chmod 755 $$dir; cp bin/hoardfs $$dir; \
	go test ./test -run '^$$' -bench '$(BENCH)' -benchtime 1x -timeout 0 $(BENCHFLAGS)

lint: bin/golangci-lint
	go vet ./...
	go vet -tags faults ./...
	bin/golangci-lint run ./...

bin/golangci-lint:
	GOBIN=$(CURDIR)/bin go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0

demo: build
	go run ./internal/testbed/demo bin/hoardfs

dist:
	packaging/dist

clean:
	rm -rf bin dist
