# Only Go is needed, but for generate (clang) and test-kernel (QEMU).
# Tools run at a pinned version, and stay out of go.mod.

GOLANGCI_LINT ?= go run github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
MODULE        := github.com/idlewheel/idlewheel
NATS_SERVER   := github.com/nats-io/nats-server/v2

.PHONY: build demo demo-fleet test lint generate bench soak interop test-kernel package clean help

build: ## Build bin/idlewheel
	CGO_ENABLED=0 go build -ldflags "-X $(MODULE)/internal/version.commit=$$(git describe --always --dirty --abbrev=12 2>/dev/null)" -o bin/idlewheel ./cmd/idlewheel

demo: build ## Watch a lab UPF in a network namespace of its own
	bin/idlewheel demo

demo-fleet: build bin/nats-server ## The same for several hosts and coordinators
	PATH="$(CURDIR)/bin:$$PATH" bin/idlewheel demo --fleet

bin/nats-server: go.mod
	CGO_ENABLED=0 GOBIN="$(CURDIR)/bin" go install $(NATS_SERVER)@$$(go list -m -f '{{.Version}}' $(NATS_SERVER))
	@touch $@

test: ## Run the tests; those on the kernel need root
	CGO_ENABLED=0 go test ./...
	@[ "$$(id -u)" = 0 ] || echo "SKIPPED: the tests on the kernel need root. Run them with: go test -exec sudo ./..."

lint: ## Run the linters
	$(GOLANGCI_LINT) run ./...

generate: ## Compile the BPF programs again
	go generate ./...

bench: ## Compare each benchmark with its baseline; BENCH=regexp chooses some, RUNS=5 repeats them
	scripts/bench $(if $(BENCH),'$(BENCH)')

soak: ## Run the long simulation, and the live test with kills
	scripts/soak

interop: ## Release sessions on installed cores; docs/contributing.md names the variables
	go test -tags interop -count 1 -p 1 -timeout 60m -v ./interop/...

test-kernel: ## Run the BPF tests on an older kernel under QEMU
	scripts/test-kernel

package: ## Write archives and Debian packages to dist/; VERSION=1.2.3 names them
	scripts/package $(VERSION)

clean: ## Remove bin/ and dist/
	rm -rf bin dist

help: ## List these targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "%-12s %s\n", $$1, $$2 }' $(MAKEFILE_LIST)
