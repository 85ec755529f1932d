# SPDX-License-Identifier: GPL-2.0
# The targets that people type. The module's own build rules are in Kbuild.

# KDIR, SERIES, ARCH and KERNEL choose the kernel of a guest.
ifneq ($(and $(KDIR),$(KERNEL),$(filter run vm test check,$(MAKECMDGOALS))),)
$(error give KDIR or KERNEL, not both)
endif
chosen := $(if $(KDIR),own,$(or $(KERNEL),$(if $(SERIES)$(filter arm64 aarch64,$(ARCH)),stock)))
kernel := $(or $(chosen),stock)
run vm test check: export KEVENT_KDIR := $(KDIR)
run vm test check test-deb: export KEVENT_SERIES := $(SERIES)
run vm test check: export KEVENT_ARCH := $(ARCH)

KDIR ?= /lib/modules/$(shell uname -r)/build

# CMD goes to the guest's shell exactly as typed.
unexport CMD
vm: export KEVENT_CMD := $(value CMD)
MAKEOVERRIDES := $(filter-out CMD=%,$(MAKEOVERRIDES))

.PHONY: modules help run vm test check test-ports lint docs bench fuzz install deb test-deb test-kqueue clean

modules: ## build kevent.ko for the kernel in KDIR (the default target)
	@test -d '$(KDIR)' || { echo 'kevent: no kernel build directory $(KDIR);' \
		'set KDIR, or try `make run`' >&2; exit 1; }
	$(MAKE) -C '$(KDIR)' M='$(CURDIR)' modules

help: ## list these targets
	@sed -n 's/^\([a-z-]*\):.* ## /\1\t/p' Makefile | expand -t 13
	@echo
	@echo 'run, vm, test and check take KDIR=dir, SERIES=7.2, ARCH=arm64 and'
	@echo 'KERNEL=stock|rt|lean|bare|debug|rt-debug.'

run: ## boot a kernel in QEMU, by default Debian's, and run the demo
	@scripts/module '$(kernel)'
	@scripts/cargo build --locked --release -p kevent --example demo
	@scripts/vm --kernel '$(kernel)' --strict --timeout 300 '$$KEVENT_BUILD/target/release/examples/demo'

vm: ## run CMD='...', or a shell, in a guest
	@scripts/module '$(kernel)'
	@scripts/cargo build --quiet --locked --release -p kevent-cli -p kevent-preload
	@scripts/vm --kernel '$(kernel)' "$$KEVENT_CMD"

test: ## run the linters and every test, on the stock and the debug kernel
	@scripts/test $(chosen)

check: ## the same on the stock kernel alone, which builds no kernel
	@scripts/test '$(kernel)'

test-ports: ## run the selftests on the other kernels of install.rst [PORTS='rt arm64']
	@scripts/test-ports $(PORTS)

lint: ## run the linters alone
	@scripts/lint

docs: ## build the manual as HTML into dist/html
	@scripts/docs

bench: ## compare kevent with epoll and io_uring [JSON=file] [DOCS=1]
	@scripts/bench $(if $(JSON),--json '$(JSON)') $(if $(DOCS),--docs)

fuzz: ## fuzz the module on the debug kernel [MINUTES=10] [SEED=n]
	@scripts/fuzz '$(or $(MINUTES),10)' $(SEED)

install: ## install the libraries, command and udev rule [PREFIX=/usr/local] [DESTDIR=]
	@PREFIX='$(PREFIX)' DESTDIR='$(DESTDIR)' scripts/install

deb: ## build the Debian packages into dist/
	@scripts/deb

test-deb: ## install the packages into a clean Debian 13, boot it and test it [SERIES=]
	@scripts/module stock samples
	@scripts/test-deb

test-kqueue: ## run libevent's tests and memcached on the kqueue library
	@scripts/module stock
	@scripts/test-kqueue

clean: ## remove this checkout's build products; keep toolchain and kernels
	@bash -c '. scripts/lib.sh && rm -rf "$$out"'
	@rm -rf dist
	@if test -e kevent.ko; then $(MAKE) -C '$(KDIR)' M='$(CURDIR)' clean; fi
