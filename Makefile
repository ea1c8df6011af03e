PREFIX ?= /usr/local
# Passed to go test, as in: make test TESTFLAGS='-race -run Conflict'
TESTFLAGS ?=

.PHONY: build install test soak lint demo dist clean

build:
	CGO_ENABLED=0 go build -o bin/hoardfs ./cmd/hoardfs

# It builds nothing, so that it can run under sudo.
install:
	install -D -m 755 bin/hoardfs $(DESTDIR)$(PREFIX)/bin/hoardfs

# Never from Go's test cache, which cannot see the sources of a binary that a test builds.
test:
	go test -tags faults -count=1 -timeout 14m $(TESTFLAGS) ./...

# 10,000 random histories, half with one client and half with three writers, and then 1,000 kills.
soak:
	go test -count=1 -timeout 0 -v ./internal/volume -run 'PlainDirectory|ThreeWriters' -rapid.checks 5000 -rapid.nofailfile
	go test -tags faults -count=1 -timeout 0 ./test -run KillsLoseNothing -kills 500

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
