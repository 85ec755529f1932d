/* SPDX-License-Identifier: GPL-2.0 */
/* What bindgen turns into the module `bindings`. */
#include <linux/kevent_provider.h>

#include "kevent_sample.h"
