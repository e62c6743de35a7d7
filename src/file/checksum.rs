//! CRC32C, which every miss and every write of a checked page pays for.

/// The CRC32C (Castagnoli) of `bytes`.
#[inline]
pub(super) fn crc32c(bytes: &[u8]) -> u32 {
    #[cfg(target_arch = "x86_64")]
    if let (blocks, []) = bytes.as_chunks()
        && avx2::is_best()
    {
        // SAFETY: `is_best` has found the instructions.
        return !(blocks.iter()).fold(!0, |crc, block| unsafe { avx2::update(crc, block) });
    }
    crc_fast::crc32_iscsi(bytes)
}

/// For processors with wide carry-less multiplication but no AVX-512, where crc-fast takes over
/// twice as long. It folds half a block in vectors while the CRC unit takes the other half.
#[cfg(target_arch = "x86_64")]
mod avx2 {
    use std::arch::x86_64::*;

    use bytemuck::pod_read_unaligned as load;

    const BLOCK: usize = 4096;
    /// What one step folds.
    const STEP: usize = 2 * size_of::<__m256i>();
    /// Enough to hide the latency of the CRC instruction.
    const STREAMS: usize = 4;
    const STREAM: usize = BLOCK / 2 / STREAMS;

    #[inline]
    pub(super) fn is_best() -> bool {
        is_x86_feature_detected!("sse4.2")
            && is_x86_feature_detected!("pclmulqdq")
            && is_x86_feature_detected!("avx2")
            && is_x86_feature_detected!("vpclmulqdq")
            && !is_x86_feature_detected!("avx512vl")
    }

    /// The factor that moves a value `bytes` further from the end of a message. A product of
    /// bit-reflected values and its reduction add 33 to the power of x by themselves.
    const fn shift_by(bytes: usize) -> i64 {
        const POLYNOMIAL: u32 = 0x82F6_3B78;
        let (mut power, mut exponent) = (1 << 31, 33);
        while exponent < 8 * bytes {
            power = (power >> 1) ^ ((power & 1) * POLYNOMIAL);
            exponent += 1;
        }
        power as i64
    }

    #[target_feature(enable = "avx2,vpclmulqdq")]
    fn absorb(crc: u64, bytes: &[u8]) -> u64 {
        (bytes.as_chunks().0.iter())
            .fold(crc, |crc, it| _mm_crc32_u64(crc, u64::from_le_bytes(*it)))
    }

    #[target_feature(enable = "avx2,vpclmulqdq")]
    pub(super) fn update(crc: u32, block: &[u8; BLOCK]) -> u32 {
        let (low, high) = const { (shift_by(STEP + 8), shift_by(STEP)) };
        let factors = _mm256_setr_epi64x(low, high, low, high);
        let (front, back) = block.split_at(BLOCK / 2);
        let mut folded: [__m256i; 2] = load(&front[..STEP]);
        folded[0] = _mm256_xor_si256(folded[0], _mm256_setr_epi64x(crc.into(), 0, 0, 0));
        let mut streams = [0; STREAMS];
        for step in 0..front.len() / STEP {
            for (stream, bytes) in streams.iter_mut().zip(back.chunks_exact(STREAM)) {
                *stream = absorb(*stream, &bytes[step * STEP / STREAMS..][..STEP / STREAMS]);
            }
            let Some(next) = front.as_chunks::<STEP>().0.get(step + 1) else {
                break;
            };
            for (sum, next) in folded.iter_mut().zip(load::<[__m256i; 2]>(next)) {
                let low = _mm256_clmulepi64_epi128::<0x00>(*sum, factors);
                let high = _mm256_clmulepi64_epi128::<0x11>(*sum, factors);
                *sum = _mm256_xor_si256(_mm256_xor_si256(low, next), high);
            }
        }
        let factor = _mm_cvtsi64_si128(const { shift_by(STREAM) });
        let append = |crc: u64, stream: u64| {
            let shifted = _mm_clmulepi64_si128::<0x00>(_mm_cvtsi64_si128(crc as i64), factor);
            _mm_crc32_u64(0, _mm_cvtsi128_si64(shifted) as u64) ^ stream
        };
        (streams.into_iter()).fold(absorb(0, bytemuck::bytes_of(&folded)), append) as u32
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::crc32c;

    #[test]
    fn it_agrees_with_the_crate_at_every_page_size_and_alignment() {
        let mut bytes = vec![0; (1 << 16) + 64];
        StdRng::seed_from_u64(1).fill(&mut bytes[..]);
        for len in [0, 508, 3 << 12]
            .into_iter()
            .chain((9..=16).map(|bits| 1 << bits))
        {
            for part in bytes.windows(len.max(1)).take(64).map(|it| &it[..len]) {
                assert_eq!(crc32c(part), crc_fast::crc32_iscsi(part), "{len} bytes");
            }
        }
    }
}
