# `make dist`, and the tests of what it builds. docs/deployment.md says what they need.
WORK := build/release
VERSION := $(shell sed -n 's/^__version__ = "\(.*\)"/\1/p' src/namesieve/system/build.py)
SDIST := $(WORK)/sdist/namesieve-$(VERSION).tar.gz
TOOLS := PATH="$(abspath $(BIN)):$$PATH"

# Each Debian release has one Python, and that is where the headers for arm64 come from.
PYTHON_OF_12 := 3.11
PYTHON_OF_13 := 3.13
DEBIAN_OF_3.11 := 12
DEBIAN_OF_3.13 := 13
PYTHONS = $(shell for v in 3.11 3.12 3.13 3.14; do \
	PYENV_VERSION=$$v python$$v -c '' 2>/dev/null && echo $$v; done; true)
WHEELS = $(PYTHONS:%=$(WORK)/wheel-%-amd64) $(WORK)/wheel-3.11-arm64 $(WORK)/wheel-3.13-arm64
DEBS := $(foreach target,12-amd64 12-arm64 13-amd64 13-arm64,$(WORK)/deb-$(target))
IMAGE := $(WORK)/image/namesieve-$(VERSION)-image-amd64.tar.gz

first = $(word 1,$(subst -, ,$*))
second = $(word 2,$(subst -, ,$*))

.PHONY: dist test-package test-i386 test-arm64 test-image test-power-cuts
.DELETE_ON_ERROR:
.SECONDARY:
.SECONDEXPANSION:
.NOTPARALLEL: # the wheels share one source folder

dist: $(SDIST) $(DEBS) $(IMAGE)
	$(MAKE) $(WHEELS)
	rm -rf dist && mkdir dist
	cp $(SDIST) $(WHEELS:%=%/*.whl) $(DEBS:%=%/*.deb) $(IMAGE) deploy/compose.yaml dist/
	cd dist && sha256sum -- * > SHA256SUMS

$(SDIST): $(shell find src/namesieve -name __pycache__ -prune -o -type f -print) \
		setup.py pyproject.toml MANIFEST.in | $(VENV)/.dev
	rm -rf $(@D) src/*.egg-info
	$(BIN)/python -m build --quiet --no-isolation --sdist --outdir $(@D) .
	rm -rf $(WORK)/source/src $(WORK)/source/build/lib.* && mkdir -p $(WORK)/source
	tar -xf $@ -C $(WORK)/source --strip-components=1

$(WORK)/python-%: constraints.txt
	rm -rf $@ && PYENV_VERSION=$* python$* -m venv $@
	$@/bin/pip install --quiet --constraint constraints.txt cython setuptools || { rm -r $@; false; }

$(WORK)/headers-%:
	release/debian-root $(DEBIAN_OF_$*) arm64 $@ --variant=extract --include=libpython$*-dev

$(WORK)/wheel-%: $(SDIST) release/wheel $(WORK)/python-$$(first) \
		$$(if $$(filter arm64,$$(second)),$(WORK)/headers-$$(first))
	$(TOOLS) release/wheel $(first) $(second) $@

$(WORK)/deb-%: $(WORK)/wheel-$$(PYTHON_OF_$$(first))-$$(second) CHANGELOG.md \
		$(wildcard deploy/namesieve.* release/debian/*) release/deb release/bundle release/manpage.py
	$(TOOLS) release/deb $(VERSION) $(first) $(PYTHON_OF_$(first)) $(second) $@

$(WORK)/image-base:
	release/debian-root 13 amd64 $@ --variant=essential --include=python3,ca-certificates,libstdc++6 \
		--dpkgopt='path-exclude=/usr/share/locale/*' --dpkgopt='path-exclude=/usr/share/man/*'

$(IMAGE): $(WORK)/wheel-$(PYTHON_OF_13)-amd64 $(WORK)/image-base \
		deploy/Dockerfile deploy/start-container release/image release/bundle
	release/image $(VERSION) $(PYTHON_OF_13) $@

# These tests need root. They see no network but the one that they make.
DEBIAN ?= 12
PYTEST := DEBIAN=$(DEBIAN) $(BIN)/pytest -q
BOOTED := $(addprefix tests/machines/test_,start.py neighbours.py take_over.py)
ON_I386 := tests/listen tests/wire tests/compiled tests/pipeline/test_wire_and_sockets.py

test-package: $(WORK)/deb-$(DEBIAN)-amd64 $(WORK)/machine-$(DEBIAN)
	lintian --fail-on error,warning $</*.deb
	$(PYTEST) $(BOOTED) $(ARGS)

$(WORK)/machine-%: release/machine
	release/machine $* $@

test-i386: $(WORK)/root-i386
	unshare --net --mount release/test-i386 $< $(or $(ARGS),$(ON_I386))

$(WORK)/root-i386: release/root-i386 constraints.txt
	release/root-i386 $@

test-arm64: $(WORK)/deb-$(DEBIAN)-arm64 $(WORK)/arm64-$(DEBIAN)
	release/with-arm64 env $(PYTEST) tests/machines/test_arm64.py $(ARGS)

$(WORK)/arm64-%:
	release/with-arm64 release/debian-root $* arm64 $@ --skip=check/qemu \
		--include=python3,ca-certificates,iproute2,systemd-standalone-sysusers

test-image: $(IMAGE)
	$(PYTEST) tests/machines/test_image.py $(ARGS)

test-power-cuts: $(WORK)/deb-12-amd64 $(WORK)/virtual-machine
	$(PYTEST) tests/machines/test_power_cuts.py $(ARGS)

$(WORK)/virtual-machine: release/machine
	release/machine 12 $@ --include=linux-image-cloud-amd64,tiny-initramfs,udev
