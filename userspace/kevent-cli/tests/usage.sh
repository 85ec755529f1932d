# SPDX-License-Identifier: MIT OR Apache-2.0
# shellcheck shell=bash
# Tests of the command that need no device; scripts/suites/command runs them.

usage_errors_say_what_is_wrong() {
	fails 2 'required arguments' kevent watch --json
	fails 2 'at least 1ns' kevent watch --timer 0
	fails 2 'unknown time unit' kevent watch --timer 3parsecs
	fails 2 '292 years' kevent watch --timer 300years
	fails 2 'invalid value' kevent watch --timer NaN
	fails 2 'no such signal' kevent watch --signal 65
	fails 2 'no program can catch' kevent watch --signal kill
	fails 2 'not in 0\.\.16' kevent watch --class 16
	fails 2 '32 bits' kevent send 1 0x100000000
	fails 2 'process id' kevent send 0 1
	fails 2 'required arguments' kevent run --poll
}

usage_errors_escape_the_arguments() {
	matches '^[[:print:]'$'\n'']*$' "$(kevent send $'\e[2J\a\r\u009b' 1 2>&1 || true)"
}

usage_completes_in_bash() {
	eval "$(kevent completions bash)"
	COMP_WORDS=(kevent watch --sig) COMP_CWORD=2
	_kevent kevent --sig watch
	same --signal "${COMPREPLY[*]}"
	matches '^#compdef kevent' "$(kevent completions zsh)"
	matches 'complete -c kevent' "$(kevent completions fish)"
}

usage_options_are_all_in_the_manual_page() {
	local page command option
	page=$(<"${BASH_SOURCE[0]%/*}/../../../Documentation/man/kevent.1")
	for command in watch send list info run; do
		for option in $(kevent help $command | grep -oP ' --\K[a-z-]+' | grep -vx help); do
			matches "Fl -$option" "$page"
		done
	done
}
