// A C interface to Bitcoin Core's VerifyScript. src/ffi.rs declares the same functions.
//
// No exception leaves this file, and whatever Core asserts about its arguments is checked first.

#include <crypto/sha256.h>
#include <policy/policy.h>
#include <primitives/transaction.h>
#include <pubkey.h>
#include <script/interpreter.h>
#include <script/script_error.h>
#include <streams.h>

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <map>
#include <memory>
#include <span>
#include <string>
#include <utility>
#include <vector>

namespace {

using Bytes = std::vector<unsigned char>;

// Verifies each signature once, however often the input's scripts are run.
class RememberingChecker final : public MutableTransactionSignatureChecker
{
public:
    using MutableTransactionSignatureChecker::MutableTransactionSignatureChecker;

protected:
    bool VerifyECDSASignature(const Bytes& signature, const CPubKey& key, const uint256& hash) const override
    {
        return Recall(signature, key, hash, [&] {
            return MutableTransactionSignatureChecker::VerifyECDSASignature(signature, key, hash);
        });
    }

    bool VerifySchnorrSignature(std::span<const unsigned char> signature, const XOnlyPubKey& key, const uint256& hash) const override
    {
        return Recall(signature, key, hash, [&] {
            return MutableTransactionSignatureChecker::VerifySchnorrSignature(signature, key, hash);
        });
    }

private:
    // The key's length tells the two schemes apart, and shows where the signature starts.
    bool Recall(std::span<const unsigned char> signature, const auto& key, const uint256& hash, auto verify) const
    {
        Bytes question;
        question.reserve(1 + key.size() + hash.size() + signature.size());
        question.push_back(static_cast<unsigned char>(key.size()));
        question.insert(question.end(), key.begin(), key.end());
        question.insert(question.end(), hash.begin(), hash.end());
        question.insert(question.end(), signature.begin(), signature.end());
        if (const auto known{m_answers.find(question)}; known != m_answers.end()) return known->second;
        return m_answers.emplace(std::move(question), verify()).first->second;
    }

    mutable std::map<Bytes, bool> m_answers;
};

// VerifyScript asserts that a flag comes with those that it builds on.
bool IsCoherent(uint64_t bits)
{
    const auto flags{script_verify_flags::from_int(bits)};
    if ((flags & SCRIPT_VERIFY_CLEANSTACK) && !(flags & SCRIPT_VERIFY_WITNESS)) return false;
    return !(flags & SCRIPT_VERIFY_WITNESS) || (flags & SCRIPT_VERIFY_P2SH);
}

// Returns how many bytes of `text` fit.
size_t CopyOut(const std::string& text, char* buffer, size_t capacity)
{
    return text.copy(buffer, capacity);
}

} // namespace

struct SpentOutput {
    int64_t value;
    const unsigned char* script;
    size_t script_size;
};

// CTransaction would compute the txid and the wtxid, which no script needs.
struct ParsedTransaction {
    CMutableTransaction tx;
    PrecomputedTransactionData shared;
};

// What secureprune_script_verify returns besides Core's own ScriptError.
enum Misuse : int {
    NO_SUCH_INPUT = -1,
    INCOHERENT_FLAGS = -2,
};

namespace {

template <typename Checker>
ScriptError Run(const ParsedTransaction& parsed, unsigned int index, std::span<const uint64_t> flag_sets)
{
    const CTxIn& input{parsed.tx.vin[index]};
    const CTxOut& spent{parsed.shared.m_spent_outputs[index]};
    const Checker checker{&parsed.tx, index, spent.nValue, parsed.shared, MissingDataBehavior::FAIL};
    for (const uint64_t bits : flag_sets) {
        ScriptError error{SCRIPT_ERR_UNKNOWN_ERROR};
        const auto flags{script_verify_flags::from_int(bits)};
        if (!VerifyScript(input.scriptSig, spent.scriptPubKey, &input.scriptWitness, flags, checker, &error)) {
            return error == SCRIPT_ERR_OK ? SCRIPT_ERR_UNKNOWN_ERROR : error;
        }
    }
    return SCRIPT_ERR_OK;
}

} // namespace

extern "C" {

// Chooses the fastest SHA-256 code for this CPU, and names it. Nothing may hash meanwhile.
size_t secureprune_script_detect_sha256(char* name, size_t capacity) noexcept
try {
    return CopyOut(SHA256AutoDetect(), name, capacity);
} catch (...) {
    return 0;
}

uint64_t secureprune_script_standard_flags() noexcept
{
    return STANDARD_SCRIPT_VERIFY_FLAGS.as_int();
}

// Null unless `bytes` is exactly one transaction, with one input for each spent output.
ParsedTransaction* secureprune_script_parse(const unsigned char* bytes, size_t size, const SpentOutput* spent, size_t count) noexcept
try {
    auto parsed{std::make_unique<ParsedTransaction>()};
    SpanReader reader{std::span{bytes, size}};
    reader >> TX_WITH_WITNESS(parsed->tx);
    if (!reader.empty() || parsed->tx.vin.size() != count) return nullptr;

    std::vector<CTxOut> outputs;
    outputs.reserve(count);
    for (const SpentOutput& output : std::span{spent, count}) {
        if (output.script_size > MAX_SIZE) return nullptr;
        outputs.emplace_back(output.value, CScript(output.script, output.script + output.script_size));
    }
    parsed->shared.Init(parsed->tx, std::move(outputs));
    return parsed.release();
} catch (...) {
    return nullptr;
}

void secureprune_script_free(ParsedTransaction* parsed) noexcept
{
    delete parsed;
}

// Runs one input's scripts under each set of flags in turn. It only reads `parsed`.
int secureprune_script_verify(const ParsedTransaction* parsed, size_t index, const uint64_t* flags, size_t count) noexcept
try {
    const std::span flag_sets{flags, count};
    if (index >= parsed->tx.vin.size()) return NO_SUCH_INPUT;
    if (!std::ranges::all_of(flag_sets, IsCoherent)) return INCOHERENT_FLAGS;
    if (count > 1) return Run<RememberingChecker>(*parsed, index, flag_sets);
    return Run<MutableTransactionSignatureChecker>(*parsed, index, flag_sets);
} catch (...) {
    return SCRIPT_ERR_UNKNOWN_ERROR;
}

size_t secureprune_script_describe(int code, char* message, size_t capacity) noexcept
try {
    const bool is_known{code >= 0 && code < SCRIPT_ERR_ERROR_COUNT};
    return CopyOut(ScriptErrorString(is_known ? static_cast<ScriptError>(code) : SCRIPT_ERR_UNKNOWN_ERROR), message, capacity);
} catch (...) {
    return 0;
}

} // extern "C"

// src/error.rs names these.
static_assert(SCRIPT_ERR_OK == 0 && SCRIPT_ERR_INVALID_STACK_OPERATION == 18 && SCRIPT_ERR_SIG_NULLFAIL == 32);
