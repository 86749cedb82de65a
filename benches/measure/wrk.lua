-- Sends the values of a header from a file, one a line, in turn. The last line of output is for the driver.
-- Arguments: the file, where to start in it from 0 to 1, the header's name, and a body or nothing.
local requests, turn = {}, 0

function init(args)
  if args[4] ~= "" then
    wrk.method, wrk.body = "POST", args[4]
  end
  for bearer in io.lines(args[1]) do
    wrk.headers[args[3]] = bearer
    requests[#requests + 1] = wrk.format()
  end
  turn = math.floor(tonumber(args[2]) * #requests)
end

function request()
  turn = turn % #requests + 1
  return requests[turn]
end

function done(summary)
  local errors = summary.errors
  print(summary.requests, errors.status, errors.connect + errors.read + errors.write + errors.timeout)
end
