# SPDX-License-Identifier: GPL-2.0

# `make clean` reads no configuration.
ifdef CONFIG_MODULES
ifneq ($(shell expr '$(VERSION)' '*' 1000 + '$(PATCHLEVEL)' '>=' 7002),1)
$(error kevent needs Linux 7.2 or later, and this is $(VERSION).$(PATCHLEVEL))
endif
kevent-lacks := $(strip $(foreach option,64BIT FILE_LOCKING FSNOTIFY IRQ_WORK MMU NET RUST, \
	$(if $(CONFIG_$(option)),,CONFIG_$(option))))
ifneq ($(kevent-lacks),)
$(error kevent needs a kernel with $(kevent-lacks))
endif
ifeq ($(wildcard $(objtree)/rust/libkernel.rmeta),)
$(error $(objtree) has no Rust metadata; see Documentation/install.rst)
endif
endif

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
	$(if $(CONFIG_ARM64),--target=aarch64-linux-gnu) \
	-include $(srctree)/include/linux/compiler_types.h

targets += bindings_generated.rs
$(obj)/bindings_generated.rs: $(src)/kevent/sys/glue/glue.h $(src)/uapi/linux/kevent.h \
		$(src)/include/linux/kevent_provider.h FORCE
	$(call if_changed,kevent_bindgen)

quiet_cmd_kevent_probe = PROBE   $@
      cmd_kevent_probe = for probe in $$(sed -n 's/.*cfg(probe = "\(.*\)").*/\1/p' $<); do \
	if $(RUSTC) $(rust_flags) --cap-lints allow --cfg "probe=\"$$probe\"" -Zunstable-options \
		--extern kernel --extern pin_init -L $(objtree)/rust --sysroot=/dev/null \
		--crate-type rlib --emit=metadata=$(obj)/probes.rmeta $< 2>/dev/null; then \
		echo "--cfg=kernel_has=\"$$probe\""; \
	fi; done >$@

targets += probed.cfg
clean-files += probes.rmeta
$(obj)/probed.cfg: $(src)/kevent/sys/probes.rs $(objtree)/rust/libkernel.rmeta FORCE
	$(call if_changed,kevent_probe)

RUSTFLAGS_kevent/kevent_main.o += @$(obj)/probed.cfg
export KEVENT_BINDINGS := $(abspath $(obj)/bindings_generated.rs)
$(obj)/kevent/kevent_main.o: $(obj)/bindings_generated.rs $(obj)/probed.cfg
