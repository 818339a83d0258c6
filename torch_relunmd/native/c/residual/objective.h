/* What an entry costs, and its slope. kernels/objective.py and losses.py are the reference, and say
 * what is what. Every `const int` argument is a constant where it is passed. */

/* What some entries add to the results. */
typedef struct {
    vector latent, true_loss, total, squared;
} NAME(Sums);

/* An Objective and the options of a Pass, in every lane. */
typedef struct {
    vector ceiling, knee, zero_weight, leak, shift;
    int loss, is_signed, is_relu, is_plain, pattern;
} NAME(Rule);

/* log(a / b) for positive numbers, also where they nearly agree. */
INLINE vector NAME(log_ratio)(vector a, vector b) {
    const int fraction_bits = sizeof(REAL) == 4 ? 23 : 52, terms = sizeof(REAL) == 4 ? 4 : 11;
    const lanes powers = ((lanes)a - (lanes)b + ((WHOLE)1 << (fraction_bits - 1))) >> fraction_bits;
    a = (vector)((lanes)a - powers * ((WHOLE)1 << fraction_bits)); /* now within 1.5 times b */
    const vector z = (a - b) / (a + b), square = z * z;
    vector series = (vector){0} + (REAL)(2.0 / (2 * terms - 1)); /* that of 2 atanh(z) / z */
    UNROLL for (int k = terms - 2; k >= 0; k--) series = series * square + (REAL)(2.0 / (2 * k + 1));
    return z * series + __builtin_convertvector(powers, vector) * (REAL)0.6931471805599453;
}

/* The cost of giving `fitted` for x, and half its slope. `high` is the larger of fitted and knee. */
INLINE vector NAME(loss)(const int loss, vector knee, vector fitted, vector high, vector x, vector *slope) {
    const vector miss = *slope = fitted - x;
    if (loss == SQUARED) return miss * miss;
    if (loss == HUBER) {
        *slope = NAME(larger)(NAME(smaller)(miss, knee), -knee);
        return *slope * (2 * miss - *slope);
    }
    const vector high_x = NAME(larger)(x, knee);
    const vector low = NAME(smaller)(fitted, knee) - x, low_x = NAME(smaller)(x, knee) - x;
    *slope = miss * (knee / high);
    return 2 * knee * (high - high_x - x * NAME(log_ratio)(high, high_x)) + (low - low_x) * (low + low_x);
}

/* E for a vector of entries. NaN marks an unknown x. `relu` says that the link is a bare one. */
INLINE vector NAME(residual)(const int loss, const int relu, const int weighted, const NAME(Rule) *rule,
                             vector theta, vector x, vector weights, NAME(Sums) *sums) {
    const vector zero = {0};
    const int is_signed = !relu && rule->is_signed;
    const condition known = AT_MOST(x, x);
    theta = KEEP(known, theta), x = KEEP(known, x);
    vector signs = zero + 1;
    if (is_signed) {
        signs = PICK(AT_MOST(zero, PICK(NONZERO(x), x, theta)), signs, -signs);
        theta = theta * signs + rule->shift, x *= signs;
    }
    const condition at_zero = AT_MOST(x, zero);
    condition clipped = AT_MOST(theta, zero), free = clipped & at_zero;
    vector fitted = KEEP(~clipped, theta), moves = zero + 1; /* how it follows the offset */
    if (!relu) {
        const condition above = AT_MOST(rule->ceiling, theta);
        fitted = PICK(above, rule->ceiling, fitted);
        clipped |= above, free |= above & AT_MOST(rule->ceiling, x);
    }
    if (is_signed) {
        const condition beyond = ~AT_MOST(2 * rule->shift, theta);
        fitted -= KEEP(beyond, 2 * rule->shift - theta);
        clipped &= ~beyond, moves = PICK(beyond, -moves, moves);
    }
    /* Under a bare ReLU both have the same `high`, and so share one logarithm. */
    const vector latent = PICK(free, x, theta), high = NAME(larger)(fitted, rule->knee);
    vector true_slope, latent_slope;
    const vector true_cost = NAME(loss)(loss, rule->knee, fitted, high, x, &true_slope);
    const vector latent_cost =
        NAME(loss)(loss, rule->knee, latent, relu ? high : NAME(larger)(latent, rule->knee), x, &latent_slope);
    true_slope = KEEP(~clipped, true_slope);
    vector E = true_slope + rule->leak * (latent_slope - true_slope), total = E;
    if (rule->pattern) {
        total = E = KEEP(NONZERO(E), loss == SQUARED ? zero + 1 : latent_slope / (latent - x));
    } else if (is_signed) {
        total = true_slope * moves + rule->leak * (latent_slope - true_slope * moves);
        E *= signs;
    }
    if (weighted) weights = PICK(at_zero, rule->zero_weight, weights);
    sums->latent += weights * latent_cost;
    sums->true_loss += weights * true_cost;
    sums->squared += (fitted - x) * (fitted - x);
    sums->total += weights * total;
    return weights * E;
}

INLINE void NAME(residuals_as)(const int loss, const int relu, const int weighted, const NAME(Rule) *given,
                               REAL *theta, const REAL *x, const REAL *weights, int64_t count,
                               NAME(Sums) *all) {
    const NAME(Rule) rule = *given;
    NAME(Sums) sums = {{0}};
    for (int64_t j = 0; j < count; j += LANES) {
        vector weight = (vector){0} + 1;
        if (weighted && weights) weight = AT(weights + j);
        AT(theta + j) = NAME(residual)(loss, relu, weighted, &rule, AT(theta + j), AT(x + j), weight, &sums);
    }
    all->latent += sums.latent, all->true_loss += sums.true_loss, all->total += sums.total;
    all->squared += weighted ? sums.squared : sums.true_loss; /* which are then equal */
}

FUNCTION void NAME(any_residuals)(const NAME(Rule) *rule, REAL *theta, const REAL *x,
                                  const REAL *weights, int64_t count, NAME(Sums) *sums) {
    UNROLL for (int loss = 0; loss < LOSSES; loss++)
        UNROLL for (int relu = 0; relu < 2; relu++)
            if (rule->loss == loss && rule->is_relu == relu)
                NAME(residuals_as)(loss, relu, 1, rule, theta, x, weights, count, sums);
}

/* Turn entries of Θ into those of E, in whole vectors. `weights` may be NULL. */
INLINE void NAME(residuals)(const NAME(Rule) *rule, REAL *theta, const REAL *x, const REAL *weights,
                            int64_t count, NAME(Sums) *sums) {
    if (rule->is_plain && !weights)
        NAME(residuals_as)(SQUARED, 1, 0, rule, theta, x, NULL, count, sums);
    else
        NAME(any_residuals)(rule, theta, x, weights, count, sums);
}

INLINE NAME(Rule) NAME(rule)(const Objective *objective, const Pass *pass) {
    const vector zero = {0};
    const int is_relu = !objective->is_signed && __builtin_isinf(objective->ceiling);
    const int is_plain = is_relu && objective->loss == SQUARED && objective->zero_weight == 1;
    return (NAME(Rule)){zero + (REAL)objective->ceiling, zero + (REAL)objective->knee,
                        zero + (REAL)objective->zero_weight, zero + (REAL)pass->leak,
                        zero + (REAL)(pass->offset < 0 ? pass->offset : 0),
                        (int)objective->loss, objective->is_signed != 0, is_relu, is_plain, pass->pattern != 0};
}
