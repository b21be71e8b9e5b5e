#!/bin/sh
# Writes the stubs of every .proto file beside it. With --check, fails if they are out of date.
# grpcio-tools is pinned to a protobuf 6 release, whose stubs load under both 6 and 7.
set -eu
cd "$(dirname "$0")"

protoc() {
    "${PYTHON:-python}" -m grpc_tools.protoc -I. --python_out="$out" --pyi_out="$out" "$@"
}

generate() {
    out=$1
    protoc --grpc_python_out="$out" hotset_protos/v1/hotset.proto
    protoc hotset_protos/inference/inference.proto
    # tritonclient and MLServer define the same symbols in the default pool, so ours get their own.
    stub=$out/hotset_protos/inference/inference_pb2.py
    sed 's/_descriptor_pool\.Default()/_descriptor_pool.DescriptorPool()/' "$stub" > "$stub.new"
    mv "$stub.new" "$stub"
}

if [ "${1:-}" = --check ]; then
    fresh=$(mktemp -d)
    trap 'rm -rf "$fresh"' EXIT
    generate "$fresh"
    (cd "$fresh" && find . -type f) | xargs -I{} diff -u {} "$fresh/{}"
else
    generate .
fi
