-- For each request in turn, takes one from every rate of its budgets, or from none, on Redis's clock.
-- KEYS holds the budgets. For each request, ARGV holds the number of its budgets. For each of those
-- follow the number of its rates, then a count and a period in microseconds for each rate, shortest
-- period first.
-- For each request, the reply has 1 or 0, then for each rate the microseconds until it is full.
--
-- This is GCRA counted in requests, because a Lua number is too coarse for nanoseconds since 1970.
-- The stored value is { time, meters }. Gateways of different releases share it, so its layout is
-- fixed. OVERFLOW and the rate at which it is earned back are explained on Meter in budget.rs.
local COUNT, PERIOD, SPENT, OVERFLOW, OVERFLOW_RATE = 1, 2, 3, 4, 5

local clock = redis.call("TIME")
local now = clock[1] * 1000000 + clock[2]

local position = 0
local function next_argument()
  position = position + 1
  return tonumber(ARGV[position])
end

-- Returns the stored meters as they stand now, by period, and the most used one.
local function stored_meters(key)
  local stored = redis.call("GET", key)
  local previous = stored and cmsgpack.unpack(stored) or { now, {} }
  local elapsed = math.max(0, now - previous[1])
  local by_period, most_used = {}, nil
  for _, meter in ipairs(previous[2]) do
    meter[SPENT] = math.max(0, meter[SPENT] - elapsed * meter[COUNT] / meter[PERIOD])
    meter[OVERFLOW] = math.max(0, meter[OVERFLOW] - elapsed * meter[OVERFLOW_RATE])
    by_period[meter[PERIOD]] = meter
    if not most_used or meter[SPENT] + meter[OVERFLOW] > most_used[SPENT] + most_used[OVERFLOW] then
      most_used = meter
    end
  end
  return by_period, most_used
end

local keys_taken, reply = 0, {}

local function spend()
  local budgets, admitted = {}, 1
  for number = 1, next_argument() do
    keys_taken = keys_taken + 1
    local key = KEYS[keys_taken]
    local by_period, most_used = stored_meters(key)
    local meters, changed = {}, false
    for index = 1, next_argument() do
      local count = next_argument()
      local period = next_argument()
      local old = by_period[period] or most_used or { count, period, 0, 0, 1 }
      local spent, overflow, rate = old[SPENT], old[OVERFLOW], old[OVERFLOW_RATE]
      if old[COUNT] ~= count or old[PERIOD] ~= period then
        changed = true
        rate = overflow > 0 and rate or old[COUNT] / old[PERIOD]
        spent, overflow = math.min(count, spent + overflow), math.max(0, spent + overflow - count)
      end
      admitted = spent + 1 > count and 0 or admitted
      meters[index] = { count, period, spent, overflow, rate }
    end
    budgets[number] = { key = key, meters = meters, changed = changed }
  end

  reply[#reply + 1] = admitted
  for _, budget in ipairs(budgets) do
    local ttl = 0
    for _, meter in ipairs(budget.meters) do
      meter[SPENT] = meter[SPENT] + admitted
      reply[#reply + 1] = math.floor(meter[SPENT] * meter[PERIOD] / meter[COUNT])
      ttl = math.max(ttl, reply[#reply], meter[OVERFLOW] / meter[OVERFLOW_RATE])
    end
    -- A refusal is stored when the limit has changed, or the old rate would go on applying.
    if admitted == 1 or budget.changed then
      local value = cmsgpack.pack({ now, budget.meters })
      redis.call("SET", budget.key, value, "PX", math.ceil(ttl / 1000) + 1)
    end
  end
end

while position < #ARGV do
  spend()
end
return reply
