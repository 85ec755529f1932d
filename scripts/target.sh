# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash disable=SC2034,SC2154 # a part of lib.sh
# Which kernel a script works on. An argument names its flavour:
#   stock, rt                     Debian's
#   lean, bare, debug, rt-debug   built here, from scripts/config
#   own                           the build tree in KEVENT_KDIR
# KEVENT_SERIES and KEVENT_ARCH choose among Debian's sources and architectures.

reference_series=7.3
arm64_root=$cache/arm64
own_tree=${KEVENT_KDIR:-}
target_series=${KEVENT_SERIES:-}
case ${KEVENT_ARCH:-amd64} in
amd64 | x86 | x86_64) target_arch=amd64 ;;
arm64 | aarch64) target_arch=arm64 ;;
*) die "ARCH must be amd64 or arm64, not ${KEVENT_ARCH@Q}" ;;
esac
[[ $target_series =~ ^([0-9]+\.[0-9]+)?$ ]] || die "SERIES must be like 7.2, not ${target_series@Q}"

# need_series VERSION: Kbuild has the same test, for builds that do not come through here.
need_series() {
	sort -CV <<<$'7.2\n'"$1" || die "kevent needs Linux 7.2 or later, and this is $1"
}

[[ -z $target_series ]] || need_series "$target_series"
if [[ $own_tree ]]; then
	[[ -z $target_series ]] || die "give KDIR or SERIES, not both"
	[[ $own_tree != \~/* ]] || own_tree=$HOME/${own_tree#*/}
	[[ -f $own_tree/.config ]] || die "KDIR must be a kernel's build directory; ${own_tree@Q} has no .config"
	own_tree=$(readlink -e "$own_tree")
	[[ $own_tree != *[[:space:],:]* ]] || die "kbuild cannot use a path with a space, comma or colon: $own_tree"
	export KEVENT_KDIR=$own_tree
	case $(grep -xE 'CONFIG_(X86_64|ARM64)=y' "$own_tree/.config") in
	*X86_64*) [[ $target_arch == amd64 ]] || die "ARCH is arm64, but the kernel in $own_tree is for x86-64" ;;
	*ARM64*) target_arch=arm64 ;;
	*) die "the kernel in $own_tree is for neither x86-64 nor arm64" ;;
	esac
fi
[[ $target_series != "$reference_series" ]] || target_series=
linux_link=$cache/linux${target_series:+-series-$target_series}
if [[ $target_arch == arm64 ]]; then
	out+=/arm64
	mkdir -p "$out"
fi

# The directory of the kernel version in use; scripts/kernel makes it.
linux() { readlink -e "$linux_link"; }

check_flavour() {
	case $1 in
	stock | rt) ;;
	lean | bare | debug | rt-debug) [[ $target_arch == amd64 ]] || die "the $1 kernel is only for amd64" ;;
	own) [[ $own_tree ]] || die "the kernel 'own' needs KDIR" ;;
	*) die "KERNEL must be stock, rt, lean, bare, debug or rt-debug, not ${1@Q}" ;;
	esac
}

is_debians() { [[ $1 == stock || $1 == rt ]]; }

# fragment guest|tests|all: the options in kevent.config that are needed for that.
fragment() {
	awk -v "goal=$1" -v "arch=$target_arch" '
		/^## The tests/ && goal == "guest" { exit }
		/^# One way/ && goal != "all" { getline; next }
		/^##/ { foreign = 0 }
		/^# .* only$/ { foreign = $2 != arch }
		/^CONFIG/ && !foreign' "$top/scripts/config/kevent.config"
}

# kernel_options lean|bare|debug|rt-debug: what it adds to tinyconfig. Later lines win.
kernel_options() {
	grep ^CONFIG "$top/scripts/config/base.config"
	[[ $1 != rt-debug ]] || fragment all
	[[ $1 != *debug ]] || grep ^CONFIG "$top/scripts/config/unused.config"
	[[ $1 == lean ]] || grep ^CONFIG "$top/scripts/config/$1.config"
}

# kernel_dir FLAVOUR: the build directory, keyed by version and config.
kernel_dir() {
	check_flavour "$1"
	case $1-$target_arch in
	own-*) echo "$own_tree" ;;
	stock-amd64 | rt-amd64) echo "$(linux)/$1" ;;
	*-arm64) echo "$(linux)/$1-arm64" ;;
	*) echo "$(linux)/$1-$(kernel_options "$1" | sort | sha256sum | cut -c1-8)" ;;
	esac
}

# kernel_name FLAVOUR: tells the kernels of one architecture apart.
kernel_name() {
	if [[ $1 == own ]]; then
		echo "own-$(sha256sum <<<"$own_tree" | cut -c1-8)"
	else
		echo "$1${target_series:+-$target_series}"
	fi
}

kernel_title() {
	case $1 in
	own) echo "the kernel in $own_tree" ;;
	stock | rt) echo "Debian's $(debian_release "$1")" ;;
	*) echo "the $1 kernel" ;;
	esac
}

kernel_image() {
	case $1-$target_arch in
	own-amd64) echo "$own_tree/arch/x86/boot/bzImage" ;;
	own-arm64) echo "$own_tree/arch/arm64/boot/Image" ;;
	*) echo "$(kernel_dir "$1")/image" ;;
	esac
}

# debian_release stock|rt: its `uname -r`.
debian_release() {
	local release
	release=$(<"$(linux)/release")
	release=${release%-amd64}
	[[ $1 == stock ]] || release+=-$1
	echo "$release-$target_arch"
}

# target_tool 64|32 gcc|strip|...: the name in the sysroot of a tool for the guest's programs.
target_tool() {
	local name=$2
	[[ $name != gcc || $target_arch == amd64 ]] || name+=-14
	case $target_arch-$1 in
	amd64-*) echo "$name" ;;
	arm64-64) echo "aarch64-linux-gnu-$name" ;;
	arm64-32) echo "arm-linux-gnueabihf-$name" ;;
	esac
}

# target_cc 64|32: the command that compiles those.
target_cc() { if [[ $target_arch == amd64 ]]; then echo "gcc -m$1"; else target_tool "$1" gcc; fi; }

# kmake FLAVOUR ARGUMENTS...: kbuild, with that kernel's compilers.
kmake() {
	local flavour=$1 flags=(LLVM=1)
	shift
	if [[ $flavour == own ]]; then
		"$top/scripts/own-tree" make "-j$(nproc)" "$@"
		return
	fi
	! is_debians "$flavour" || flags=("KERNELRELEASE=$(debian_release "$flavour")")
	[[ $target_arch == amd64 ]] || flags+=(ARCH=arm64 "CROSS_COMPILE=$(target_tool 64 '')"
		"CC=$(target_tool 64 gcc)" "CROSS_COMPILE_COMPAT=$(target_tool 32 '')"
		"CC_COMPAT=$(target_tool 32 gcc)")
	in_sysroot make -C "$(linux)/src" "O=$(kernel_dir "$flavour")" "-j$(nproc)" "${flags[@]}" "$@"
}
