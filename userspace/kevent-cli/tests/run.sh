# SPDX-License-Identifier: MIT OR Apache-2.0
# shellcheck shell=bash disable=SC2016,SC2154 # device.sh sets bin and nobody
# What a program notices of `kevent run`, and what the command notices of a
# program. scripts/suites/command runs these in the guest.

# unchanged WRAPPER... -- PROGRAM...: the output is the same with `kevent run` in between.
unchanged() {
	local wrapper=()
	while [[ $1 != -- ]]; do
		wrapper+=("$1")
		shift
	done
	same "$("${wrapper[@]}" "${@:2}")" "$("${wrapper[@]}" kevent run --poll "$@")"
}

kevent_run_passes_on_signal_dispositions_and_masks() {
	local show=(grep -E '^(Sig|Shd)(Pnd|Blk|Ign)' /proc/self/status)
	unchanged env --default-signal -- "${show[@]}"
	unchanged env --ignore-signal=PIPE -- "${show[@]}"
	unchanged env --ignore-signal --block-signal -- "${show[@]}"
	unchanged env --block-signal=PIPE bash -c 'kill -PIPE $$; exec "$@"' bash -- "${show[@]}"
}

kevent_run_passes_on_closed_descriptors() {
	local show=(bash -c 'for fd in {0..9}; do [[ -e /dev/fd/$fd ]] && echo $fd >&9; done; true')
	unchanged sh -c 'exec "$@" 9>&1 <&- >&- 2>&-' sh -- "${show[@]}"
	unchanged sh -c 'exec "$@" 9>&1 >&-' sh -- "${show[@]}"
}

kevent_run_keeps_the_order_of_the_environment() {
	same "Z=1 A=2 LD_PRELOAD=$bin/libkevent_preload.so" "$(env -i Z=1 A=2 "$bin/kevent" run env | xargs)"
}

kevent_run_outlives_a_warning_that_nobody_reads() {
	local pipe status=0
	exec {pipe}> >(:)
	wait $!
	env --default-signal kevent run static 2>&$pipe || status=$?
	same 7 $status
}

kevent_run_warns_of_go_and_of_other_loaders() {
	fails 7 '^kevent: warning: .*/go is a Go program' kevent run go
	printf '#!/usr/bin/env -S A=1 go\n' >script
	chmod +x script
	fails 7 '^kevent: warning: .*/go is a Go program' kevent run ./script
	fails 127 '^kevent: warning: .*/musl is not linked with glibc' kevent run musl
	fails 0 '^$' kevent run /lib64/ld-linux-x86-64.so.2 /bin/true
}

kevent_run_warns_of_privileges() {
	fails 0 'warning: .*/true starts with effective ids' \
		setpriv --egid=65534 --keep-groups kevent run true
	cp /bin/true capable
	add-capability capable
	fails 0 'warning: ./capable has file capabilities' "${nobody[@]}" kevent run ./capable
	fails 0 '^$' kevent run ./capable
}

kevent_run_warns_of_a_user_who_cannot_read_the_library() {
	local run=(kevent run --library $'private\e/libkevent_preload.so')
	install -D -t $'private\e' "$bin/libkevent_preload.so"
	chmod 700 $'private\e'
	fails 0 '^kevent: warning: .*/setpriv can change its user; .*private\\x1b/' "${run[@]}" "${nobody[@]}" true
	fails 0 '^kevent: warning: the next program cannot read the preload library' \
		"${run[@]}" sh -c '"$@"' sh "${nobody[@]}" true
	fails 0 '^$' "${run[@]}" sh -c /bin/true
	fails 0 '^$' kevent run "${nobody[@]}" true
}

kevent_run_leaves_a_damaged_program_to_the_kernel() {
	local offset
	# The offsets and the counts of its two tables.
	for offset in 32 40 56 60; do
		cp "$bin/go" damaged
		printf '\377\377' | dd of=damaged bs=1 seek=$offset conv=notrunc status=none
		same "$(env ./damaged 2>/dev/null || echo $?)" "$(kevent run ./damaged 2>/dev/null || echo $?)"
	done
}
