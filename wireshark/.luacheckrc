-- Wireshark has Lua 5.2, 5.3 or 5.4, by its version and its packager.
std = "min"
read_globals = { "DissectorTable", "Proto", "ProtoExpert", "ProtoField", "base", "expert" }
