-- SPDX-License-Identifier: MIT OR Apache-2.0
-- Compares each reply with the file that is the script's argument, and ends
-- with a line of totals.
local threads = {}

function setup(thread)
	table.insert(threads, thread)
end

function init(args)
	expected = assert(io.open(args[1])):read("*a")
	right, wrong = 0, 0
end

function response(status, headers, body)
	if status == 200 and body == expected then
		right = right + 1
	else
		wrong = wrong + 1
	end
end

function done(summary)
	local right, wrong, errors = 0, 0, 0
	for _, thread in ipairs(threads) do
		right = right + thread:get("right")
		wrong = wrong + thread:get("wrong")
	end
	for _, count in pairs(summary.errors) do
		errors = errors + count
	end
	print(("%d right, %d wrong, %d errors"):format(right, wrong, errors))
end
