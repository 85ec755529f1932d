# SPDX-License-Identifier: GPL-2.0

obj-m := kevent.o
kevent-y := kevent/kevent_main.o $(addprefix kevent/sys/glue/, \
	clock.o core.o file.o fsnotify.o gauge.o memory.o module.o path.o socket.o tap.o task.o \
	tripwire.o)

# For `make fuzz`; it does nothing without CONFIG_KCOV.
KCOV_INSTRUMENT := y

ccflags-y := -I$(src)/uapi -I$(src)/include

# Rust sees the ABI and the glue through bindgen. The types named here are only
# declared in glue.h; their definitions are the kernel crate's.
kernel-types := cdev cred delayed_work file inode iov_iter irq_work lock_class_key mem_cgroup module \
	mutex page path pid poll_table_struct socket spinlock task_struct wait_queue_head work_struct

quiet_cmd_kevent_bindgen = BINDGEN $@
      cmd_kevent_bindgen = $(BINDGEN) $< -o $@ --rust-target 1.85 --use-core --ctypes-prefix ffi \
	--no-layout-tests --no-doc-comments --no-derive-debug --no-prepend-enum-name \
	--allowlist-item '(u?kevent|KEVENT).*' $(addprefix --blocklist-type ,$(kernel-types)) \
	-- -nostdinc -D__KERNEL__ -fms-extensions -w $(LINUXINCLUDE) $(ccflags-y) \
	-include $(srctree)/include/linux/compiler_types.h

targets += bindings_generated.rs
$(obj)/bindings_generated.rs: $(src)/kevent/sys/glue/glue.h $(src)/uapi/linux/kevent.h \
		$(src)/include/linux/kevent_provider.h FORCE
	$(call if_changed,kevent_bindgen)

export KEVENT_BINDINGS := $(abspath $(obj)/bindings_generated.rs)
$(obj)/kevent/kevent_main.o: $(obj)/bindings_generated.rs
