-- Sends the values of a header from a file, one a line, in turn. The last line of output is for the driver.
local requests, turn = {}, 0

function init(args)
  for bearer in io.lines(args[1]) do
    requests[#requests + 1] = wrk.format(nil, nil, { [args[3]] = bearer })
  end
  turn = math.floor(tonumber(args[2]) * #requests)
end

function request()
  turn = turn % #requests + 1
  return requests[turn]
end

function done(summary, latency)
  local errors = summary.errors
  local broken = errors.connect + errors.read + errors.write + errors.timeout
  print(summary.requests, summary.duration, errors.status, broken, latency:percentile(99))
end
