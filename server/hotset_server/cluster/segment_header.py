"""The script by which Envoy turns a segment header into the shard header that it hashes."""

from hotset_protos.routing import SEGMENT_HEADER, SHARD_HEADER, SHARDS

# Lua knows nothing of Unicode, so this is `normalise_key` for ASCII alone, then `shard_of`.
SCRIPT = f"""\
local bit = require("bit")

local function crc32(text)
  local crc = -1
  for i = 1, #text do
    crc = bit.bxor(crc, text:byte(i))
    for _ = 1, 8 do
      crc = bit.bxor(bit.rshift(crc, 1), bit.band(0xEDB88320, -bit.band(crc, 1)))
    end
  end
  return bit.bnot(crc)
end

local function unescape(hex)
  return string.char(tonumber(hex, 16))
end

local function fold(part)
  part = part:gsub("%s+", " "):gsub("^ ", ""):gsub(" $", "")
  return part:match("^(-?%d+)%.0+$") or part
end

function envoy_on_request(request)
  local headers = request:headers()
  local key = headers:get("{SEGMENT_HEADER}"):lower():gsub("[^/]+", fold)
  key = key:gsub("%%([89a-f]%x)", unescape)
  headers:replace("{SHARD_HEADER}", tostring(crc32(key) % {SHARDS}))
end
"""
