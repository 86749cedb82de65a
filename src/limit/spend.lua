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

-- A meter is { count, period, spent, set aside, the rate at which that is earned back }. What a
-- lowered limit cannot hold is set aside: it locks nobody out, but counts if the limit rises.
local busiest
for _, meter in ipairs(old) do
  meter[3] = math.max(0, meter[3] - elapsed * meter[1] / meter[2])
  meter[4] = math.max(0, meter[4] - elapsed * meter[5])
  if not busiest or meter[3] + meter[4] > busiest[3] + busiest[4] then
    busiest = meter
  end
end

local meters, admitted, changed = {}, 1, false
for index = 1, #ARGV / 2 do
  local count, period = tonumber(ARGV[2 * index - 1]), tonumber(ARGV[2 * index])
  local from = busiest or { count, period, 0, 0, 1 }
  for _, meter in ipairs(old) do
    if meter[2] == period then
      from = meter
    end
  end
  local spent, aside, rate = from[3], from[4], from[5]
  if from[1] ~= count or from[2] ~= period then
    changed = true
    rate = aside > 0 and rate or from[1] / from[2]
    spent, aside = math.min(count, spent + aside), math.max(0, spent + aside - count)
  end
  if spent + 1 > count then
    admitted = 0
  end
  meters[index] = { count, period, spent, aside, rate }
end

local reply, longest = { admitted }, 0
for index, meter in ipairs(meters) do
  meter[3] = meter[3] + admitted
  reply[index + 1] = math.floor(meter[3] * meter[2] / meter[1])
  longest = math.max(longest, reply[index + 1], meter[4] / meter[5])
end
-- A refusal is stored when the limit has changed, or the old rate would go on applying.
if admitted == 1 or changed then
  redis.call("SET", KEYS[1], cmsgpack.pack({ now, meters }), "PX", math.ceil(longest / 1000) + 1)
end
return reply
