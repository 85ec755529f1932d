# SPDX-License-Identifier: MIT OR Apache-2.0
# shellcheck shell=bash disable=SC2016
# Tests of the command in the guest; scripts/suites/command runs them.

nobody=(setpriv --reuid=65534 --regid=65534 --clear-groups)
bin=$(dirname "$(command -v kevent)")

is_asleep() {
	local info=''
	read -rd '' info 2>/dev/null <"/proc/$watcher/fdinfo/3"
	[[ $info =~ kevent-waiters:[[:space:]]+1 ]]
}

# Starts `kevent watch` in the background and returns when it waits for events.
start() {
	kevent watch --timeout 120 "$@" >../out &
	watcher=$!
	eventually is_asleep
}

# printed LINE...: the watcher ends by itself, and this was its output.
printed() {
	wait "$watcher"
	same "$(printf '%s\n' "$@")" "$(<../out)"
}

without_device() {
	unshare --mount sh -c 'cd "$0" && mount -t tmpfs none /dev && exec ./kevent "$@"' "$bin" "$@"
}

without_access() {
	install -m 600 /dev/null node
	unshare --mount sh -c 'mount --bind node /dev/kevent && exec "$@"' sh "${nobody[@]}" kevent "$@"
}

kevent_info_shows_the_abi_and_limits() {
	local watches
	watches=$(</sys/module/kevent/parameters/max_user_watches)
	matches "^abi_version +1.types +socket,poll,timer,inode,.*max_user_watches +$watches" "$(kevent info)"
	matches '^\{"abi_version":1,"types":\["socket","poll",.*"max_records":65536,.*\}$' "$(kevent info --json)"
}

kevent_info_has_a_name_for_every_type_and_flag() {
	same '' "$(kevent info | grep -E '^(types|[a-z]+_flags) ' | grep -E '[ ,][0-9]')"
}

kevent_says_what_to_do_without_the_device() {
	fails 1 'cannot open "/dev/kevent".*pass /dev/kevent in' without_device info
	fails 1 'Permission denied.*usermod -aG kevent' without_access info
}

kevent_watch_follows_a_directory_until_it_is_deleted() {
	mkdir dir
	start dir
	echo >dir/file
	mkdir dir/sub
	rm dir/file
	rmdir dir/sub dir
	printed 'path '{create,modify,close_write}' path=dir name=file' \
		'path create path=dir name=sub directory=true' 'path remove path=dir name=file' \
		'path remove path=dir name=sub directory=true' 'path delete_self path=dir'
}

kevent_watch_pairs_the_halves_of_a_rename() {
	: >old
	start --count 2 .
	mv old new
	matches 'cookie=([0-9]+)' "$(eventually test -s ../out && cat ../out)"
	printed "path moved_"{from\ path=.\ name=old,to\ path=.\ name=new}" cookie=${BASH_REMATCH[1]}"
}

kevent_watch_follows_a_file_and_a_directory_itself() {
	: >file
	start --count 2 file
	echo >>file
	printed 'path '{modify,close_write}' path=file'
	start --count 1 .
	chmod 700 .
	printed 'path attrib path=.'
}

odd_names=($'a\nb\e[2J' $'two "words"\\' $'\xff\xfe' 'café' $'\xe2\x80\xaegnp\xc2\x9b')

kevent_watch_escapes_names_in_text() {
	start --count 5 .
	mkdir "${odd_names[@]}"
	printed 'path create path=. name='{'"a\nb\x1b[2J"','"two \"words\"\\"','"\xff\xfe"',café,'"\xe2\x80\xaegnp\xc2\x9b"'}' directory=true'
}

kevent_watch_escapes_names_in_json() {
	start --count 5 --json .
	mkdir "${odd_names[@]}"
	printed '{"source":"path","event":"create","path":".","name":'{'"a\u000ab\u001b[2J"','"two \"words\"\\"','"��","name_bytes":[255, 254]','"café"','"\u202egnp\u009b"'}',"directory":true}'
}

kevent_watch_reports_lost_names() {
	local i limit=/sys/module/kevent/parameters/journal_bytes usual
	usual=$(<"$limit")
	echo 16384 >"$limit"
	start .
	echo "$usual" >"$limit"
	kill -STOP "$watcher"
	eventually grep -q stopped "/proc/$watcher/status"
	for ((i = 0; i < 100; i++)); do
		printf -v name '%0250d' $i
		: >"$name"
	done
	kill -CONT "$watcher"
	eventually grep -qx 'path overflow path=.' ../out
}

kevent_watch_names_1000_files_made_during_a_pause() {
	start --events create --count 1000 .
	kill -STOP "$watcher"
	touch {1..1000}
	kill -CONT "$watcher"
	printed 'path create path=. name='{1..1000}
}

kevent_watch_keeps_the_order_across_paths() {
	mkdir a b
	touch a/{1..100}
	start --count 202 b a
	mv a/{1..100} b
	chmod 600 b/1
	chmod 700 b
	wait "$watcher"
	same "$(printf 'moved_from moved_to %.0s' {1..100})attrib attrib" "$(cut -d' ' -f2 ../out | xargs)"
}

kevent_watch_descends_and_filters() {
	start --recursive --events create --include '*.c' --include sub --exclude skip --count 2 .
	mkdir skip sub
	touch skip/a.c sub/a.o sub/leaf.c
	printed 'path create path=. name=sub directory=true' 'path create path=. name=sub/leaf.c'
}

kevent_watch_takes_patterns_as_gitignore_does() {
	mkdir -p src/deep lib/src build/inner lib/build
	start -r -e create --include 'src/*.c' --include '*.h' --exclude /build/ --count 3 .
	touch src/deep/no.c lib/src/no.c build/no.h src/yes.c lib/build/yes.h $'src/deep/\n\xff.h'
	printed 'path create path=. name='{src/yes.c,lib/build/yes.h,'"src/deep/\n\xff.h"'}
}

kevent_watch_does_not_enter_what_is_excluded() {
	mkdir -p skip/{1..9} kept
	start --recursive --exclude skip .
	same 2 "$(kevent list "$watcher" | grep -c '^  inode ')"
}

kevent_watch_takes_the_event_names_of_inotifywait() {
	start --events delete,close --count 2 .
	: >file
	rm file
	printed 'path '{close_write,remove}' path=. name=file'
	fails 2 'no such event; there are create, remove,' kevent watch --events write .
}

kevent_watch_reports_a_file_in_a_new_directory_once() {
	start --recursive --events create --count 3 .
	kill -STOP "$watcher"
	mkdir sub
	echo >sub/leaf
	kill -CONT "$watcher"
	eventually grep -q leaf ../out
	: >sub/last
	printed 'path create path=. name=sub'{' directory=true',/leaf,/last}
}

kevent_watch_descends_into_a_new_mount() {
	mkdir m
	start --recursive --events create --count 1 .
	mount -t tmpfs none m
	: >m/file
	wait "$watcher"
	umount m
	same 'path create path=. name=m/file' "$(<../out)"
}

kevent_watch_warns_of_an_unreadable_directory_by_its_escaped_name() {
	mkdir -m 700 $'a\e[2J'
	fails 0 '^kevent: cannot watch "./a\\x1b\[2J": Permission denied[^:]*$' \
		"${nobody[@]}" kevent watch --recursive --timeout 0.01 .
}

kevent_watch_needs_no_way_from_the_root_to_a_relative_path() {
	mkdir -p closed/open/sub
	chmod 700 closed
	cd closed/open || return
	fails 0 '^$' "${nobody[@]}" kevent watch --recursive --timeout 0.01 .
}

kevent_watch_leaves_out_files_without_a_name() {
	: >gone
	exec 5>gone
	start --count 2 .
	rm gone
	echo >&5
	mkdir last
	printed 'path remove path=. name=gone' 'path create path=. name=last directory=true'
}

kevent_watch_follows_a_swapped_link() {
	mkdir one two
	touch {one,two}/file
	ln -s one now
	start --follow --count 3 now/file
	ln -s two next
	mv -T next now
	eventually test -s ../out
	echo >>one/file
	echo >>two/file
	printed 'path '{create,modify,close_write}' path=now/file'
}

kevent_watch_follows_a_rotated_log() {
	: >log
	start --follow --events modify --count 1 log
	mv log log.1
	echo >log
	printed 'path modify path=log'
}

kevent_watch_takes_a_link_itself() {
	ln -s nowhere link
	start --no-dereference --events delete_self link
	ln -sfn elsewhere link
	printed 'path delete_self path=link'
}

kevent_watch_ends_when_its_reader_does() {
	timeout 120 kevent watch . | true
	timeout 120 kevent watch --verbose . 2>&1 | { read -r && mkdir new && head -n 1 >../out; }
	same 'path create path=. name=new directory=true' "$(<../out)"
}

kevent_watch_refuses_what_it_cannot_watch() {
	fails 1 '^kevent: cannot watch "no\\nfile": No such file' kevent watch $'no\nfile'
	mkdir -m 700 closed
	fails 1 'cannot watch closed: Permission denied' "${nobody[@]}" kevent watch closed
	fails 1 'cannot watch process 2147483647: No such process' kevent watch --pid 2147483647
}

kevent_watch_ticks_and_stops() {
	matches '^(\{"source":"timer","event":"fired","period":0.01,"expirations":[1-9][0-9]*\}.?){3}$' \
		"$(kevent watch --timer 10ms --count 3 --json)"
	fails 124 '^$' kevent watch --timer 1h --count 1 --timeout 0.01
	kevent watch --timer 1ns --timeout 10ms >/dev/null
	kevent watch --timer 1ms | head -n 1
}

kevent_watch_reports_exits() {
	local first second
	mkfifo go
	(read -r <go || exit 3) &
	first=$!
	sleep 1000 &
	second=$!
	start --pid $first --pid $second --pid $first
	: >go
	eventually test -s ../out
	kill -KILL $second
	printed "process exit pid=$first status=3" "process exit pid=$second signal=SIGKILL"
}

kevent_watch_catches_signals() {
	start --signal term -s RTMIN+1 --count 2
	kill -TERM "$watcher"
	eventually test -s ../out
	kill -RTMIN+1 "$watcher"
	printed {'signal SIGTERM','signal SIGRTMIN+1'}" pid=$BASHPID uid=0 code=0 value=0"
}

kevent_send_reaches_watch() {
	local first second
	start --message 7 --class 2 --anyone --count 2
	kevent send "$watcher" 7 1 0xffffffffffffffff &
	wait $((first = $!))
	fails 1 'does not accept that code' kevent send "$watcher" 8
	"${nobody[@]}" kevent send "$watcher" 0x2000002a &
	wait $((second = $!))
	printed "message received code=0x7 pid=$first uid=0 word0=1 word1=18446744073709551615" \
		"message received code=0x2000002a pid=$second uid=65534 word0=0 word1=0"
}

kevent_send_explains_refusals() {
	start --message 7
	fails 1 'no right to signal it' "${nobody[@]}" kevent send "$watcher" 7
	fails 1 'no such process' kevent send 2147483647 7
}

kevent_list_shows_queues_and_watches() {
	start --class 1
	matches "^pid=$watcher command=kevent fd=3 watches=1 pending=0 waiters=1 calls=[0-9]+ wakeups=0 delivered=0
  message id=0x10000000 user=0x0 event=0x1 flags=message_class priority=0 group=0 state=idle$" \
		"$(kevent list)"
	matches '^\{"pid":'"$watcher"',"command":"kevent","fd":3,.*"watch_list":\[\{"type":"message","id":268435456,.*"flags":\["message_class"\],.*\}\]\}$' \
		"$(kevent list --json "$watcher")"
	same '' "$(kevent list $$)"
	fails 0 'left out [0-9]+ processes' "${nobody[@]}" kevent list
	fails 1 'Permission denied' "${nobody[@]}" kevent list "$watcher"
	fails 1 'no process 2147483647' kevent list 2147483647
}

show_environment='echo "$LD_PRELOAD ${KEVENT_PRELOAD_POLL-no} ${KEVENT_PRELOAD_FALLBACK-no} $*"'

kevent_run_preloads_and_passes_on_the_options() {
	local library=$bin/libkevent_preload.so
	same "$library no no --poll" "$(KEVENT_PRELOAD_FALLBACK=1 kevent run sh -c "$show_environment" sh --poll 2>&1)"
	same "$library:libm.so.6 1 1 " \
		"$(LD_PRELOAD=libm.so.6 kevent run --poll --fallback -- sh -c "$show_environment" 2>&1)"
	kevent run -- grep -qF "$library" /proc/self/maps
	fails 9 '^$' kevent run -- sh -c 'exit 9'
	fails 127 'cannot run no-such-program' kevent run -- no-such-program
	fails 126 'Permission denied' kevent run -- /
}

kevent_run_finds_the_library_in_its_prefix() {
	install -D -t bin "$bin/kevent"
	fails 125 'cannot find libkevent_preload.so' bin/kevent run true
	install -D -t lib "$bin/libkevent_preload.so"
	same "$PWD/lib/libkevent_preload.so no no " "$(bin/kevent run sh -c "$show_environment")"
	mv lib 'l b'
	fails 125 'space or colon' bin/kevent run --library 'l b/libkevent_preload.so' true
	fails 125 'not a shared library' bin/kevent run --library /etc/passwd true
}

kevent_run_falls_back_only_on_request() {
	fails 125 '^kevent: cannot open "/dev/kevent"' without_access run -- sh -c 'exit 9'
	fails 9 '^kevent: falling back to epoll: cannot open' without_access run --fallback -- sh -c 'exit 9'
}

kevent_run_warns_of_programs_that_it_cannot_reach() {
	fails 7 'warning: .*/static is statically linked' kevent run static
	echo "#! $bin/static -x" >script
	chmod +x script
	fails 7 'warning: .*/static is statically linked' kevent run ./script
	install -m 4755 /bin/true set-uid
	fails 0 'warning: ./set-uid is set-uid' kevent run ./set-uid
}
