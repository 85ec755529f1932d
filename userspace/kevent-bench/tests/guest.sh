# SPDX-License-Identifier: MIT OR Apache-2.0
# shellcheck shell=bash
# Workloads on the real module. Each checks its own work; no speed is asserted.

bench_workloads_make_the_calls_that_they_claim() {
	local row tables
	tables=$(kevent-bench count post post_call open pipe_churn pipe_first pipe_other)
	matches $'\npost +1.00 +2.00 +1.00\n' "$tables"
	for row in post_call open pipe_churn pipe_first pipe_other; do
		matches $'\n'"$row +2.00 +2.00"$'\n' "$tables"
	done
}

bench_threads_lose_and_double_no_event() {
	matches '2 posting \+ 2 collecting .* at least 1.00' "$(kevent-bench time threads)"
}

bench_refuses_the_meter_where_time_is_not_instructions() {
	fails 1 'needs a clock that counts instructions' kevent-bench count --meter reading post
}
