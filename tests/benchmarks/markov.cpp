// A multistate model with cluster effects by Gauss-Hermite quadrature: the peer for what marked
// cannot fit. Matrices are made once for each context and node, only non-zero moves are visited,
// and there is one forward pass for each distinct history and node.
#include <TMB.hpp>

template <class Type>
vector<Type> logistic(vector<Type> eta, vector<Type> fixed) {
  for (int i = 0; i < eta.size(); i++) eta(i) = asDouble(fixed(i)) < 0 ? invlogit(eta(i)) : fixed(i);
  return eta;
}

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_IMATRIX(codes);  // history x occasion: 0, or the event
  DATA_IVECTOR(first); DATA_IVECTOR(start); DATA_IVECTOR(track);
  DATA_IVECTOR(seen_in);  // the state that gives each event
  DATA_IVECTOR(from); DATA_IVECTOR(to);  // the free moves, then one star for each state
  DATA_IMATRIX(survival_context); DATA_IMATRIX(transition_context); DATA_IMATRIX(capture_context);
  DATA_SPARSE_MATRIX(survival_x); DATA_SPARSE_MATRIX(transition_x); DATA_SPARSE_MATRIX(capture_x);
  DATA_VECTOR(survival_fixed); DATA_VECTOR(transition_fixed); DATA_VECTOR(capture_fixed);  // -1: open
  DATA_SPARSE_MATRIX(transition_z); DATA_SPARSE_MATRIX(capture_z);
  DATA_MATRIX(nodes); DATA_VECTOR(log_weights);
  DATA_SPARSE_MATRIX(members);  // distinct cluster x history
  DATA_VECTOR(counts);
  DATA_INTEGER(n_states);
  PARAMETER_VECTOR(beta); PARAMETER(log_sd); PARAMETER(atanh_corr);

  int n_moves = from.size(), n_free = n_moves - n_states, n_events = seen_in.size();
  int n_contexts = transition_context.maxCoeff() + 1;
  vector<Type> survival = logistic(vector<Type>(survival_x * beta), survival_fixed);
  vector<Type> move_eta = transition_x * beta, capture_eta = capture_x * beta;
  matrix<Type> terms(members.rows(), nodes.rows());
  for (int n = 0; n < nodes.rows(); n++) {
    vector<Type> u = vector<Type>(nodes.row(n)) * exp(log_sd);
    if (u.size() == 2) {  // the mean and the difference of the pair, which are capmark's axes too
      Type mean = u(0) * sqrt(invlogit(2 * atanh_corr)), half = u(1) * sqrt(invlogit(-2 * atanh_corr));
      u(0) = mean + half, u(1) = mean - half;
    }
    vector<Type> capture = logistic(vector<Type>(capture_eta + capture_z * u), capture_fixed);
    vector<Type> eta = move_eta + transition_z * u;
    matrix<Type> move(n_contexts, n_moves);
    for (int c = 0; c < n_contexts; c++) {
      vector<Type> total(n_states);
      total.setZero();
      for (int m = 0; m < n_moves; m++) {
        int cell = c * n_free + m;  // a fixed move is always fixed at 0 here
        move(c, m) = m >= n_free ? Type(1) : asDouble(transition_fixed(cell)) < 0 ? exp(eta(cell)) : Type(0);
        total(from(m)) += move(c, m);
      }
      for (int m = 0; m < n_moves; m++) move(c, m) /= total(from(m));
    }
    vector<Type> log_p(codes.rows()), alpha(n_states), next(n_states);
    for (int h = 0; h < codes.rows(); h++) {
      std::vector<bool> here(n_states, false), there(n_states);
      Type dead = 0;
      alpha.setZero();
      alpha(start(h)) = 1, here[start(h)] = true;
      int last = codes.cols() - 1;
      while (!codes(h, last)) last--;
      for (int t = first(h); t < codes.cols() - 1; t++) {
        int event = codes(h, t + 1), look = capture_context(track(h), t + 1) * n_events;
        for (int s = 0; s < n_states; s++) {
          if (!here[s]) continue;
          Type alive = alpha(s) * survival(survival_context(track(h), t) * n_states + s);
          if (t >= last) dead += alpha(s) - alive;
          alpha(s) = alive;
        }
        next.setZero(), there.assign(n_states, false);
        for (int m = 0, c = transition_context(track(h), t); m < n_moves; m++) {
          if (!here[from(m)] || (event && to(m) != seen_in(event - 1))) continue;
          if (m < n_free && asDouble(transition_fixed(c * n_free + m)) == 0) continue;
          next(to(m)) += alpha(from(m)) * move(c, m), there[to(m)] = true;
        }
        for (int e = 0; e < n_events; e++)
          if (there[seen_in(e)]) next(seen_in(e)) *= event ? capture(look + e) : 1 - capture(look + e);
        alpha = next, here = there;
      }
      log_p(h) = log(alpha.sum() + dead);
    }
    terms.col(n) = vector<Type>(members * log_p + log_weights(n)).matrix();
  }
  if (nodes.rows() == 1) return -(counts * terms.col(0).array()).sum();
  return -(counts * log(vector<Type>(terms.array().exp().rowwise().sum()))).sum();
}
