# SPDX-License-Identifier: GPL-2.0
# Each *_test.c is one program. KSRC is a kernel source tree, for its harness.
# For a 32-bit build, give USERCFLAGS=-m32 and another OUTPUT.

KSRC ?= /lib/modules/$(shell uname -r)/source
kselftests := $(KSRC)/tools/testing/selftests

CFLAGS += -O1 -Wall -Werror -pthread -I../uapi -isystem $(kselftests)
CFLAGS += -D_FILE_OFFSET_BITS=64
LDFLAGS += -static

# This one needs a kernel on which the others cannot run.
TEST_GEN_PROGS_EXTENDED := bare_test
TEST_GEN_PROGS := $(filter-out $(TEST_GEN_PROGS_EXTENDED),$(basename $(wildcard *_test.c)))
LOCAL_HDRS := kevent_test.h $(wildcard helpers/*.h) ../uapi/linux/kevent.h

include $(kselftests)/lib.mk
