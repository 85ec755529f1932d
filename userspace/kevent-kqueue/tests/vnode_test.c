// SPDX-License-Identifier: MIT OR Apache-2.0
/* EVFILT_VNODE. */

#include <sys/mount.h>
#include <sys/stat.h>

#include "common.h"

#define CHANGES	(NOTE_DELETE | NOTE_WRITE | NOTE_EXTEND | NOTE_ATTRIB | NOTE_LINK | NOTE_RENAME | \
		 NOTE_REVOKE)

/* Moves into a new directory that has the file "f" and the directory "d", and opens one. */
static int scene(const char *name)
{
	char path[PAGE];

	snprintf(path, sizeof(path), "%s/vnode-XXXXXX", temp_root());
	must(chdir(mkdtemp(path)));
	must(mkdir("d", 0700));
	close(must(creat("f", 0600)));
	return must(open(name, *name == 'd' ? O_RDONLY : O_RDWR));
}

static int watching(int fd, unsigned int notes)
{
	return kqueue_with(KEV(fd, VNODE, EV_ADD | EV_CLEAR, notes));
}

#define CAUSES(notes, call)	do { must(call); ASSERT_EQ(notes, ready(kq).fflags); } while (0)

TEST(changes_to_a_file)
{
	int fd = scene("f"), kq = watching(fd, CHANGES);

	ASSERT_TRUE(silent(kq));
	CAUSES(NOTE_WRITE | NOTE_EXTEND, write(fd, "ab", 2));
	CAUSES(NOTE_WRITE, pwrite(fd, "c", 1, 0));
	CAUSES(NOTE_ATTRIB, ftruncate(fd, 1));
	CAUSES(NOTE_ATTRIB | NOTE_EXTEND, ftruncate(fd, 9));
	CAUSES(NOTE_ATTRIB, futimens(fd, (struct timespec[]){ { 0, UTIME_OMIT }, { 5 } }));
	CAUSES(NOTE_ATTRIB, fchmod(fd, 0644));
	CAUSES(NOTE_ATTRIB, futimens(fd, NULL));
	CAUSES(NOTE_LINK, link("f", "g"));
	CAUSES(NOTE_RENAME, rename("f", "h"));
	CAUSES(NOTE_DELETE | NOTE_LINK, unlink("g"));
	CAUSES(NOTE_DELETE | NOTE_LINK, unlink("h"));
	CAUSES(NOTE_WRITE, pwrite(fd, "c", 1, 0));
}

TEST(a_write_says_whether_it_extended_even_unasked)
{
	int fd = scene("f"), kq = watching(fd, NOTE_WRITE);

	CAUSES(NOTE_WRITE | NOTE_EXTEND, write(fd, "ab", 2));
	CAUSES(NOTE_WRITE, pwrite(fd, "c", 1, 0));
	CAUSES(0, ftruncate(fd, 9));
}

TEST(being_replaced_is_deletion)
{
	int kq = watching(scene("f"), NOTE_DELETE);

	must(creat("new", 0600));
	CAUSES(NOTE_DELETE, rename("new", "f"));
}

TEST(opens_reads_and_closes)
{
	int fd = scene("f"), other, kq;
	char byte;

	put_byte(fd);
	kq = watching(fd, NOTE_OPEN | NOTE_READ | NOTE_CLOSE | NOTE_CLOSE_WRITE);
	CAUSES(NOTE_OPEN, other = open("f", O_RDONLY));
	CAUSES(NOTE_READ, read(other, &byte, 1));
	CAUSES(NOTE_CLOSE, close(other));
	CAUSES(NOTE_OPEN | NOTE_CLOSE_WRITE, close(open("f", O_WRONLY)));
}

TEST(reads_are_heard_for_as_long_as_one_kevent_wants_them)
{
	int fd = scene("f"), kq = watching(fd, NOTE_WRITE), other = watching(fd, NOTE_OPEN);

	change(kq, KEV(fd, VNODE, EV_ADD, NOTE_OPEN | NOTE_CLOSE));
	close(other);
	CAUSES(NOTE_OPEN | NOTE_CLOSE, close(open("f", O_RDONLY)));
}

TEST(changes_to_a_directory)
{
	int kq = watching(scene("d"), CHANGES), child;

	CAUSES(NOTE_WRITE, child = creat("d/a", 0600));
	CAUSES(0, write(child, "a", 1));
	CAUSES(NOTE_WRITE, rename("d/a", "d/b"));
	CAUSES(NOTE_WRITE | NOTE_EXTEND, rename("f", "d/f"));
	CAUSES(NOTE_WRITE | NOTE_EXTEND, rename("d/f", "f"));
	CAUSES(NOTE_WRITE, unlink("d/b"));
	CAUSES(NOTE_WRITE | NOTE_LINK, mkdir("d/s", 0700));
	CAUSES(NOTE_WRITE | NOTE_LINK, rmdir("d/s"));
	CAUSES(NOTE_ATTRIB, chmod("d", 0755));
	CAUSES(NOTE_RENAME, rename("d", "e"));
	CAUSES(0, mkdir("sibling", 0700) | rmdir("sibling"));
	CAUSES(NOTE_DELETE, rmdir("e"));
}

TEST(without_clear_notes_add_up_and_stay)
{
	int fd = scene("f"), kq = kqueue_with(KEV(fd, VNODE, EV_ADD, NOTE_WRITE | NOTE_ATTRIB));

	CAUSES(NOTE_ATTRIB, fchmod(fd, 0644));
	CAUSES(NOTE_ATTRIB, rename("f", "g"));
	CAUSES(NOTE_ATTRIB | NOTE_WRITE | NOTE_EXTEND, write(fd, "a", 1));
}

TEST(a_disabled_filter_goes_on_recording)
{
	int fd = scene("f"), kq = watching(fd, NOTE_WRITE);

	change(kq, KEV(fd, VNODE, EV_DISABLE));
	CAUSES(0, write(fd, "a", 1));
	change(kq, KEV(fd, VNODE, EV_ENABLE));
	ASSERT_EQ(NOTE_WRITE | NOTE_EXTEND, ready(kq).fflags);
}

TEST(closing_the_descriptor_ends_it)
{
	int fd = scene("f"), kq = watching(fd, CHANGES | NOTE_CLOSE_WRITE);

	put_byte(fd);
	CAUSES(0, close(fd));
	ASSERT_EQ(fd, open("f", O_RDWR));
	CAUSES(0, write(fd, "a", 1));
	ASSERT_EQ(ENOENT, try(kq, KEV(fd, VNODE, EV_DELETE)));
}

TEST(it_takes_the_right_to_read)
{
	int kq = kqueue();

	scene("f");
	watching(must(open("f", O_WRONLY)), NOTE_WRITE);
	ASSERT_TRUE(succeeds(in_child(
		int fd = must(open("f", O_WRONLY));

		become(NOBODY);
		check(try(kq, KEV(fd, VNODE, EV_ADD, NOTE_READ)) == EACCES)
	)));
}

TEST(only_an_open_descriptor_keeps_the_filesystem)
{
	int fd, kq;

	scene("f");
	must(mount("none", "d", "tmpfs", 0, NULL));
	fd = must(open("d", O_RDONLY));
	kq = watching(fd, CHANGES);
	ASSERT_EQ(EBUSY, error_of(umount("d")));
	close(fd);
	CAUSES(0, umount("d"));
}

TEST(unmounting_revokes_the_files_of_that_mount)
{
	int elsewhere = watching(scene("f"), CHANGES), closed, root, kq;

	must(mount("none", "d", "tmpfs", 0, NULL));
	closed = must(open("d", O_RDONLY));
	watching(closed, CHANGES);
	root = watching(must(open("d", O_RDONLY)), NOTE_REVOKE);
	kq = watching(must(creat("d/f", 0600)), CHANGES);
	close(closed);
	must(mkdir("e", 0700));
	CAUSES(0, mount("d", "e", NULL, MS_BIND, NULL) | umount("e"));
	must(umount2("d", MNT_DETACH));
	ASSERT_EQ(NOTE_REVOKE, awaited(kq).fflags);
	ASSERT_EQ(NOTE_REVOKE, awaited(root).fflags);
	ASSERT_TRUE(silent(elsewhere));
	CAUSES(0, mount("none", "e", "tmpfs", 0, NULL) | umount("e"));
}

TEST(a_kevent_can_outlast_its_mount_namespace)
{
	int fd = scene("f"), kq = kqueue();

	ASSERT_TRUE(succeeds(in_child(
		must(unshare(CLONE_NEWNS));
		change(kq, KEV(fd, VNODE, EV_ADD | EV_CLEAR, CHANGES))
	)));
	CAUSES(NOTE_ATTRIB, fchmod(fd, 0644));
}

TEST_HARNESS_MAIN
