// SPDX-License-Identifier: MIT OR Apache-2.0
/* Gives the file that it names a capability, as setcap would. */
#include <linux/capability.h>
#include <sys/xattr.h>

int main(int count, char **arguments)
{
	struct vfs_cap_data data = { VFS_CAP_REVISION_2, { { 1 << CAP_NET_BIND_SERVICE } } };

	return setxattr(arguments[1], "security.capability", &data, sizeof(data), 0);
}
