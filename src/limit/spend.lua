-- Takes one request from every quota of the budget KEYS[1], or from none, on Redis's clock.
-- ARGV holds a count and a period in microseconds for each quota, shortest period first.
-- The reply is 1 or 0, then each quota's debt in microseconds.
--
-- This is GCRA with the debt kept in requests, not as a time: a Lua number is too coarse for
-- nanoseconds since 1970, and requests carry over when a limit changes.
local clock = redis.call("TIME")
local now = clock[1] * 1000000 + clock[2]

local stored = redis.call("GET", KEYS[1])
local before = stored and cmsgpack.unpack(stored) or { now, {} }
local elapsed, old = math.max(0, now - before[1]), before[2]

local meters, admitted = {}, 1
for index = 1, #ARGV / 2 do
  local count, period = tonumber(ARGV[2 * index - 1]), tonumber(ARGV[2 * index])
  local from = old[math.min(index, #old)]
  for _, meter in ipairs(old) do
    if meter[2] == period then
      from = meter
    end
  end
  local spent = from and from[3] - elapsed * from[1] / from[2] or 0
  spent = math.min(count, math.max(0, spent))
  if spent + 1 > count then
    admitted = 0
  end
  meters[index] = { count, period, spent }
end

local reply, longest = { admitted }, 0
for index, meter in ipairs(meters) do
  meter[3] = meter[3] + admitted
  reply[index + 1] = math.floor(meter[3] * meter[2] / meter[1])
  longest = math.max(longest, reply[index + 1])
end
if admitted == 1 then
  redis.call("SET", KEYS[1], cmsgpack.pack({ now, meters }), "PX", math.ceil(longest / 1000) + 1)
end
return reply
