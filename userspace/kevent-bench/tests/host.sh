# SPDX-License-Identifier: MIT OR Apache-2.0
# shellcheck shell=bash
# shellcheck disable=SC2154 # the suite sets $top
# Reports of the made-up figures in results.json, and one short run of scripts/bench.

report() { kevent-bench report "$top/userspace/kevent-bench/tests/results.json" "$@"; }

bench_judges_each_row_against_what_its_target_names() {
	local tables
	tables=$(report)
	matches 'edge_ring +220 +500 +400 +5,000 +0.550 +io_uring +0.55 +met' "$tables"
	matches 'edge +496 +500 +400 +5,000 +0.992 +epoll +0.99 +MISSED' "$tables"
	matches 'pipe_other +2,100 +2,050 +2,000 +1.050 +bare I/O +1.00 +MISSED' "$tables"
	matches 'edge_100k +496 +5,000 +1.000 +edge +1.10 +met' "$tables"
}

bench_judges_atomics_threads_and_size() {
	local tables
	tables=$(report)
	matches 'edge_ring +2.00 +4.00 +3.00 +12.00 +met' "$tables"
	matches 'edge +4.25 +4.00 +3.00 +12.00 +MISSED' "$tables"
	matches 'crate_echo +7.00 +4.00 +1.75 +1.50 +MISSED' "$tables"
	matches "HTTP client, beside mio +300 +400 +under mio's +met" "$tables"
	matches '2 collecting +900 +1,000 +0.900 +at least 1.00 +MISSED' "$tables"
	matches 'socket watch +256 +216 +256 +under 256 +MISSED' "$tables"
}

bench_gives_no_verdict_on_threads_of_a_busy_host() {
	sed 's/"cpu_share": 0.99/"cpu_share": 0.5/' "$top/userspace/kevent-bench/tests/results.json" >busy
	matches 'ran 50% of the time.* at least 1.00 +host busy' "$(kevent-bench report busy)"
	cp "$top/README.md" .
	kevent-bench report busy --readme README.md
	same 0 "$(grep -c "times epoll's events a second" README.md)"
}

bench_json_has_the_released_keys_and_the_atomics() {
	local json counts='"kevent":2100.0,"epoll":2050.0,"io_uring":null'
	local atomics='"kevent_atomics":5.0,"epoll_atomics":5.0,"io_uring_atomics":null'
	report --json out.json
	json=$(tr -d ' \n' <out.json)
	matches '^\[\{"key":"edge_ring",' "$json"
	same "{\"key\":\"pipe_other\",$counts,$atomics}]" "{${json##*\{}"
}

bench_rewrites_only_the_figures_in_the_pages() {
	local page between='/writes from here/,/to here/d'
	cp "$top/README.md" "$top/Documentation/benchmark.rst" .
	report --machine 'on an abacus' --manual benchmark.rst --readme README.md --chart chart.svg
	for page in README.md Documentation/benchmark.rst; do
		same "$(sed "$between" "$top/$page")" "$(sed "$between" "${page##*/}")"
	done
	grep -F 'Measured on Linux 1.2.3, on an abacus.' benchmark.rst
	grep -Ex 'edge +496 +500 +400 +5,000 +0.992 +epoll' benchmark.rst
	same 0 "$(grep -cE "Target|MISSED| met$|At most epoll's" benchmark.rst)"
	grep -F '| 0.55 | io_uring | 2.0 / 4.0 |' README.md
	matches 'reactor, instructions . 12,610 . 13,000 . 0.97 .*clients . 300 . 400 . 0.75 .*io_uring' \
		"$(sed -n '/writes from here/,$p' README.md)"
	grep -F 'at most 1.00 times its instructions' README.md
	grep -F 'takes 256 bytes of kernel memory, and 216 on epoll' README.md
	grep -F "pass 0.90 times epoll's events a second" README.md
	grep -F '>1.05<' chart.svg
}

bench_leaves_a_page_without_marks_alone() {
	echo text >page
	fails 1 'the page lacks' report --readme page
	same text "$(cat page)"
}

bench_refuses_what_it_cannot_measure() {
	fails 2 'possible values: edge_ring' "$top/scripts/bench" --count no_such_row
	fails 1 'needs a whole run' "$top/scripts/bench" --docs edge
	fails 1 'needs the guest' "$top/scripts/bench" --profile --native
	fails 1 'wall-clock figures only' "$top/scripts/bench" --profile threads
}

# The clock and the plugin count independently. The run also checks both on known loops.
bench_profile_names_functions_and_agrees_with_the_clock() {
	local said clock meter atomics
	said=$("$top/scripts/bench" --profile post_call)
	matches 'post_call on kevent:.* \[kevent\].*post_call on epoll:.* eventfd_write' "$said"
	clock=$(awk '/^post_call +[0-9]/ && !n++ { gsub(",", ""); print $3 }' <<<"$said")
	read -r meter atomics _ < <(grep -F '(all)' <<<"$said" | tail -n 1)
	((100 * ${meter%.*} > 99 * clock && 100 * ${meter%.*} < 101 * clock))
	# A write and a wait take several locks, unless their prefixes were patched away.
	((${atomics%.*} >= 4))
}
