// SPDX-License-Identifier: MIT OR Apache-2.0
/* A dynamic program with the note that Go's linker puts into each of its own. */
asm(".pushsection .note.go.buildid, \"a\", @note\n"
	".balign 4\n"
	".long 4, 4, 4\n"
	".ascii \"Go\\0\\0test\"\n"
	".popsection");

int main(void)
{
	return 7;
}
