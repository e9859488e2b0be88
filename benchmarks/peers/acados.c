/* A whole control step by acados's SQP_RTI, through its C interface.
 *
 * RECENT is defined for acados 0.5 and later. Without it, this is for the 0.2 that PyPI has.
 * This text follows that of network.h.
 */
#include <stdbool.h>

#include "acados/utils/external_function_generic.h"
#include "acados_c/ocp_nlp_interface.h"
#include "blasfeo_d_aux.h"

/* `_Setup` in acados.py has the same fields. Weights are symmetric, and vectors are of [u, x]. */
typedef struct {
    const Model *model;
    double *weight, *terminal_weight, *target, *lower, *upper;
    double *state, *input; /* a step reads the one, and writes the other */
    char *qp, *mode;
    double damping, tolerance, barrier;
    int horizon, condensed_horizon, warm_start, square_root, starts_at_target;
} Setup;

typedef struct {
    external_function_generic function; /* first, since acados passes its address back */
    Setup setup;
    ocp_nlp_plan_t *plan;
    ocp_nlp_config *config;
    ocp_nlp_dims *dims;
    ocp_nlp_in *in;
    ocp_nlp_out *out;
    ocp_nlp_solver *solver;
    void *options;
    int steps, status; /* the steps since the last reset, and how the last one ended */
} Controller;

static void dynamics(void *self, ext_fun_arg_t *in_types, void **in, ext_fun_arg_t *out_types,
                     void **out) {
    const struct blasfeo_dvec_args *u = in[1], *next = out[0]; /* x follows u in one vector */
    const struct blasfeo_dmat_args *transposed = out[1];
    double jacobian[NX * PADDED(NZ)] ON_CACHE_LINE;
    const Model *model = ((Controller *)self)->setup.model;
    model_evaluate(model, u->x->pa + u->xi, next->x->pa + next->xi, jacobian);
    blasfeo_pack_dmat(NZ, NX, jacobian, PADDED(NZ), transposed->A, transposed->ai, transposed->aj);
}

#ifdef RECENT
static size_t no_workspace(void *self) { return 0; }
static void ignore_workspace(void *self, void *workspace) {}
#endif

static void set_limit(Controller *c, int stage, const char *field, void *value) {
#ifdef RECENT
    ocp_nlp_constraints_model_set(c->config, c->dims, c->in, c->out, stage, field, value);
#else
    ocp_nlp_constraints_model_set(c->config, c->dims, c->in, stage, field, value);
#endif
}

static void set_cost(Controller *c, int stage, const char *field, void *value) {
    ocp_nlp_cost_model_set(c->config, c->dims, c->in, stage, field, value);
}

static void set_option(Controller *c, const char *field, void *value) {
    ocp_nlp_solver_opts_set(c->config, c->options, field, value);
}

/* Return false if this build of acados lacks the QP solver. */
static bool choose_modules(Controller *c) {
    const int N = c->setup.horizon;
    ocp_nlp_plan_t *plan = c->plan = ocp_nlp_plan_create(N);
    ocp_qp_solver_t *qp = &plan->ocp_qp_solver_plan.qp_solver;
    if (!strcmp(c->setup.qp, "partial HPIPM")) *qp = PARTIAL_CONDENSING_HPIPM;
    else if (!strcmp(c->setup.qp, "full HPIPM")) *qp = FULL_CONDENSING_HPIPM;
#ifdef ACADOS_WITH_QPOASES
    else if (!strcmp(c->setup.qp, "qpOASES")) *qp = FULL_CONDENSING_QPOASES;
#endif
#ifdef ACADOS_WITH_DAQP
    else if (!strcmp(c->setup.qp, "DAQP")) *qp = FULL_CONDENSING_DAQP;
#endif
    else return false;
#ifdef RECENT
    plan->relaxed_ocp_qp_solver_plan.qp_solver = *qp;
    plan->globalization = FIXED_STEP;
#endif
    plan->nlp_solver = SQP_RTI;
    plan->regularization = NO_REGULARIZE;
    for (int k = 0; k <= N; k++) {
        plan->nlp_cost[k] = LINEAR_LS;
        plan->nlp_constraints[k] = BGH;
    }
    for (int k = 0; k < N; k++) {
        plan->nlp_dynamics[k] = DISCRETE_MODEL;
        plan->sim_solver_plan[k].sim_solver = INVALID_SIM_SOLVER;
    }
    c->config = ocp_nlp_config_create(*plan);
    return true;
}

static void set_sizes(Controller *c) {
    const int N = c->setup.horizon;
    int states[N + 1], inputs[N + 1], none[N + 1];
    for (int k = 0; k <= N; k++) {
        states[k] = NX;
        inputs[k] = k < N ? NU : 0;
        none[k] = 0;
    }
    c->dims = ocp_nlp_dims_create(c->config);
    ocp_nlp_dims_set_opt_vars(c->config, c->dims, "nx", states);
    ocp_nlp_dims_set_opt_vars(c->config, c->dims, "nu", inputs);
    ocp_nlp_dims_set_opt_vars(c->config, c->dims, "nz", none);
    ocp_nlp_dims_set_opt_vars(c->config, c->dims, "ns", none);
#ifdef RECENT
    ocp_nlp_dims_set_opt_vars(c->config, c->dims, "np", none);
    ocp_nlp_dims_set_global(c->config, c->dims, "np_global", 0);
    ocp_nlp_dims_set_global(c->config, c->dims, "n_global_data", 0);
#endif
    for (int k = 0; k <= N; k++) {
        ocp_nlp_dims_set_constraints(c->config, c->dims, k, "nbx", &states[k]);
        ocp_nlp_dims_set_constraints(c->config, c->dims, k, "nbu", &inputs[k]);
        ocp_nlp_dims_set_cost(c->config, c->dims, k, "ny", &(int){NX + inputs[k]});
    }
    /* The first state's limits are equalities, so acados eliminates it from the QP. */
    ocp_nlp_dims_set_constraints(c->config, c->dims, 0, "nbxe", states);
}

static void state_problem(Controller *c) {
    const Setup *s = &c->setup;
    double one = 1, identity[NZ * NZ] = {0}, terminal_identity[NX * NX] = {0};
    int every[NZ];
    for (int i = 0; i < NZ; i++) {
        every[i] = i;
        identity[i * NZ + i] = 1;
    }
    for (int i = 0; i < NX; i++) terminal_identity[i * NX + i] = 1;
    c->function.evaluate = dynamics;
#ifdef RECENT
    c->function.get_external_workspace_requirement = no_workspace;
    c->function.set_external_workspace = ignore_workspace;
#endif
    c->in = ocp_nlp_in_create(c->config, c->dims);
    c->out = ocp_nlp_out_create(c->config, c->dims);
    for (int k = 0; k < s->horizon; k++) {
        ocp_nlp_in_set(c->config, c->dims, c->in, k, "Ts", &one);
        ocp_nlp_dynamics_model_set(c->config, c->dims, c->in, k, "disc_dyn_fun_jac", &c->function);
        set_cost(c, k, "Vu", identity);
        set_cost(c, k, "Vx", identity + NU * NZ);
        set_cost(c, k, "W", s->weight);
        set_cost(c, k, "yref", s->target);
        set_limit(c, k, "idxbu", every);
        set_limit(c, k, "lbu", s->lower);
        set_limit(c, k, "ubu", s->upper);
    }
    set_cost(c, s->horizon, "Vx", terminal_identity);
    set_cost(c, s->horizon, "W", s->terminal_weight);
    set_cost(c, s->horizon, "yref", s->target + NU);
    for (int k = 0; k <= s->horizon; k++) {
        set_cost(c, k, "scaling", &one);
        set_limit(c, k, "idxbx", every);
        set_limit(c, k, "lbx", s->lower + NU);
        set_limit(c, k, "ubx", s->upper + NU);
    }
    set_limit(c, 0, "idxbxe", every);
}

static void set_options(Controller *c) {
    Setup *s = &c->setup;
    const bool is_hpipm = strstr(s->qp, "HPIPM");
    c->options = ocp_nlp_solver_opts_create(c->config, c->dims);
    if (is_hpipm) {
        set_option(c, "qp_hpipm_mode", s->mode); /* first, since it resets the others */
        set_option(c, "qp_mu0", &s->barrier);
        set_option(c, "qp_tol_stat", &s->tolerance);
        set_option(c, "qp_tol_eq", &s->tolerance);
        set_option(c, "qp_tol_ineq", &s->tolerance);
        set_option(c, "qp_tol_comp", &s->tolerance);
    }
    if (!strcmp(s->qp, "partial HPIPM")) {
        set_option(c, "qp_cond_N", &s->condensed_horizon);
        set_option(c, "qp_ric_alg", &s->square_root);
    }
    set_option(c, "qp_cond_ric_alg", &s->square_root);
    set_option(c, "qp_iter_max", &(int){is_hpipm ? 50 : 5000});
    set_option(c, "qp_warm_start", &s->warm_start);
    set_option(c, "levenberg_marquardt", &s->damping);
}

/* Return NULL if this build of acados lacks the QP solver. */
Controller *controller_create(const Setup *setup) {
    Controller *c = calloc(1, sizeof(Controller));
    c->setup = *setup;
    if (!choose_modules(c)) {
        ocp_nlp_plan_destroy(c->plan);
        free(c);
        return NULL;
    }
    set_sizes(c);
    set_options(c);
    state_problem(c);
#ifdef RECENT
    c->solver = ocp_nlp_solver_create(c->config, c->dims, c->options, c->in);
#else
    c->solver = ocp_nlp_solver_create(c->config, c->dims, c->options);
#endif
    ocp_nlp_precompute(c->solver, c->in, c->out);
    return c;
}

void controller_destroy(Controller *c) {
    ocp_nlp_solver_destroy(c->solver);
    ocp_nlp_solver_opts_destroy(c->options);
    ocp_nlp_in_destroy(c->in);
    ocp_nlp_out_destroy(c->out);
    ocp_nlp_dims_destroy(c->dims);
    ocp_nlp_config_destroy(c->config);
    ocp_nlp_plan_destroy(c->plan);
    free(c);
}

void controller_reset(Controller *c) { c->steps = 0; }

/* Shift the last plan, or make a cold guess. Each stage holds [u, x], and the last one x. */
static void guess(Controller *c) {
    const Setup *s = &c->setup;
    const int N = s->horizon;
    struct blasfeo_dvec *stages = c->out->ux;
    if (c->steps) {
        for (int k = 0; k < N - 1; k++) memcpy(stages[k].pa, stages[k + 1].pa, sizeof(double[NZ]));
        memcpy(stages[N - 1].pa + NU, stages[N].pa, sizeof(double[NX]));
    } else {
        const double *state = s->starts_at_target ? s->target + NU : s->state;
        for (int k = 0; k < N; k++) {
            memcpy(stages[k].pa, s->target, sizeof(double[NU]));
            memcpy(stages[k].pa + NU, state, sizeof(double[NX]));
        }
        memcpy(stages[N].pa, state, sizeof(double[NX]));
    }
    memcpy(stages[0].pa + NU, s->state, sizeof(double[NX]));
}

void controller_step(Controller *c) {
    guess(c);
    /* A loop's first QP must not start from the last loop's solution. */
    if (c->steps < 2 && c->setup.warm_start) {
        set_option(c, "warm_start_first_qp", &(bool){c->steps});
        set_option(c, "qp_warm_start", &(int){c->steps ? c->setup.warm_start : 0});
    }
    set_limit(c, 0, "lbx", c->setup.state);
    set_limit(c, 0, "ubx", c->setup.state);
    c->status = ocp_nlp_solve(c->solver, c->in, c->out);
    memcpy(c->setup.input, c->out->ux[0].pa, sizeof(double[NU]));
    c->steps++;
}

/* Write the last plan's inputs (N, NU), and return whether acados reported success. */
int controller_plan(const Controller *c, double *inputs) {
    for (int k = 0; k < c->setup.horizon; k++)
        memcpy(inputs + k * NU, c->out->ux[k].pa, sizeof(double[NU]));
    return c->status == ACADOS_SUCCESS;
}
