# SPDX-License-Identifier: MIT OR Apache-2.0
# Reads <linux/kevent.h> and writes a C program. That in turn prints Rust, which
# compiles only if `kevent::sys` agrees with the C compiler on every constant,
# and on the size, alignment and fields of every structure.

function check(rust, c) { printf "\tCHECK(\"%s\", %s);\n", rust, c }

BEGIN {
	print "#include <stddef.h>\n#include <stdio.h>\n#include <linux/kevent.h>"
	print "#define CHECK(rust, c) printf(\"const _: () = assert!(%s as u64 == %llu);\\n\", \\"
	print "\trust, (unsigned long long)(c))"
	print "int main(void)\n{"
	print "\tputs(\"use kevent::sys::*; use std::mem::offset_of;\");"
	print "\tputs(\"const fn size<S, F>(_: fn(S) -> F) -> usize { size_of::<F>() }\");"
}

{ sub(/\/\*.*/, "") }

# A macro with parameters is tried on one set of arguments.
$1 == "#define" && $2 ~ /^KEVENT_[A-Z_]*\(/ {
	call = substr($2, 1, index($2, "(")) ($2 ~ /,$/ ? "17, 1000)" : "17)")
	check(call, call)
	next
}

$1 == "#define" && $2 ~ /^KEVENT_/ { check($2, $2) }

/^struct [a-z_]+ \{/ {
	name = $2
	check("size_of::<" name ">()", "sizeof(struct " name ")")
	check("align_of::<" name ">()", "_Alignof(struct " name ")")
	next
}

/^};/ { name = "" }

# Rust has a union's first member.
name && $1 == "union" { in_union = 1; members = 0; next }
name && $1 == "};" { in_union = 0; next }

name && /;/ && !(in_union && members++) {
	field = $NF
	flexible = field ~ /\[\]/
	sub(/[[;].*/, "", field)
	rust = field == "type" ? "type_" : field
	check("offset_of!(" name ", " rust ")", "offsetof(struct " name ", " field ")")
	check("size(|s: " name "| s." rust ")", flexible ? 0 : "sizeof(((struct " name " *)0)->" field ")")
}

END { print "\treturn 0;\n}" }
