#!/bin/sh
# Writes the stubs of every .proto file into the directory given, by default beside its source.
# grpcio-tools is pinned to a protobuf 6 release, whose stubs load under both 6 and 7.
set -eu
cd "$(dirname "$0")"
out=${1:-.}
find hotset_protos -name '*.proto' | sort | xargs "${PYTHON:-python}" -m grpc_tools.protoc -I. \
    --python_out="$out" --pyi_out="$out" --grpc_python_out="$out"
